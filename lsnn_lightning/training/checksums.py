"""Checksums that tell whether two processes, or two sittings, have made the same thing."""

import dataclasses
import zlib
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lsnn_lightning.network.base import Network
from lsnn_lightning.training.plan import Attempt


def checksum(value: Any, total: int = 0) -> int:
    """Of the bits of plain values, arrays and modules, and of dataclasses and collections of them.

    Anything else, such as a function, counts only by its type.
    """
    if isinstance(value, Tensor):
        raw = value.detach().cpu().reshape(-1).contiguous().view(torch.uint8) if value.numel() else None
        total = checksum((str(value.dtype), *value.shape), total)
        return total if raw is None else zlib.crc32(raw.numpy().data, total)
    if isinstance(value, np.ndarray):
        return zlib.crc32(value.tobytes(), checksum(value.shape, total))
    if isinstance(value, nn.Module):
        value = (value.state_dict(), value.arguments() if isinstance(value, Network) else None)
    elif dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple):
        total = checksum(len(value), total)
        for item in value:
            total = checksum(item, total)
        return total
    text = repr(value) if isinstance(value, Number | str | bytes | range) else type(value).__name__
    return zlib.crc32(f"{text},".encode(), total)


def fingerprint(attempt: Attempt) -> int:
    """Of what training leaves as it is. Checkpoints hold it, so it must never change."""
    shapes, fixed = _fixed(attempt)
    total = zlib.crc32(repr((shapes, [tuple(tensor.shape) for tensor in fixed])).encode())
    for tensor in fixed:
        total = zlib.crc32(tensor.numpy(force=True).tobytes(), total)
    return total


def made_on(progress: dict[str, Any], attempt: Attempt) -> bool:
    """Whether this progress belongs to the attempt. Format 1 has a checksum of text, which is far slower."""
    if "checksum" in progress:
        return progress["checksum"] == fingerprint(attempt)
    shapes, fixed = _fixed(attempt)
    return progress["attempt"] == zlib.crc32(repr((shapes, [tensor.tolist() for tensor in fixed])).encode())


def _fixed(attempt: Attempt) -> tuple[list[tuple[int, ...]], list[Tensor]]:
    """The shapes of the weights, and the network's buffers and the mesh."""
    fixed = list(attempt.network.buffers())
    for grid in attempt.grids:
        fixed += [*grid.edges, *(field for field in vars(grid).values() if isinstance(field, Tensor))]
    return [tuple(parameter.shape) for parameter in attempt.network.parameters()], fixed
