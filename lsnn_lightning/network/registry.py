"""Blocks' modules as plain values and back. Only classes marked `@loadable` are ever built from a file."""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from lsnn_lightning.errors import InputError
from lsnn_lightning.imports import import_allowed

NETWORKS: dict[str, type[nn.Module]] = {}  # filled as the solvers are imported, which `training.methods` does
Kind = TypeVar("Kind", bound=type[nn.Module])
LARGE = 4096  # numbers in a tensor; below that a second entry in the file outweighs its zeros
FULL = 0.9  # the share of them that is not zero, above which a mask gains too little


def loadable(kind: Kind) -> Kind:
    """Let files hold modules of this class. They hold its name, which must therefore never change.

    It need not be a `Network`, but like one it has `arguments()`: plain values from which its constructor
    builds a module that its `state_dict` fits.
    """
    NETWORKS[kind.__name__] = kind
    return kind


def pack(network: Any) -> dict[str, Any]:
    """A copy of the network that `torch.load(weights_only=True)` accepts."""
    name = type(network).__name__
    if type(network) not in NETWORKS.values():
        raise TypeError(f"{name} could not be loaded again: mark its class with {__name__}.loadable")
    weights = {key: _compact(value) for key, value in network.state_dict().items()}
    return {"class": name, "arguments": network.arguments(), "weights": weights}


def unpack(packed: dict[str, Any]) -> Any:
    """The network that was packed, frozen, on the CPU and in the dtype that it had."""
    if packed["class"] not in NETWORKS:
        import_allowed()
    if packed["class"] not in NETWORKS:
        raise ValueError(f"unknown network {packed['class']!r}; this release has {', '.join(NETWORKS)}")
    with torch.random.fork_rng(devices=[]):  # constructors draw weights, which must not disturb the caller
        network = NETWORKS[packed["class"]](**packed["arguments"])
    state = {key: _expanded(value) for key, value in packed["weights"].items()}
    network.to(next((each.dtype for each in state.values() if each.is_floating_point()), torch.float64))
    try:
        network.load_state_dict(state)
    except RuntimeError as error:  # a user's class may have changed since
        raise InputError(
            f"network: the saved weights do not fit it. {' '.join(str(error).split())}"
        ) from error
    return network.requires_grad_(False)


def _compact(tensor: Tensor) -> Tensor | dict[str, Any]:
    """A copy on the CPU. A large table, such as one of mostly straight cubics, goes without its zeros."""
    if tensor.dtype == torch.float64 and tensor.numel() >= LARGE:
        values = tensor.numpy(force=True).ravel()
        kept = values.view(np.int64) != 0  # by its bits, so that −0 stays
        if np.count_nonzero(kept) < FULL * len(kept):
            mask, rest = torch.from_numpy(np.packbits(kept)), torch.from_numpy(values.compress(kept))
            return {"shape": list(tensor.shape), "mask": mask, "values": rest}
    return tensor.to("cpu", copy=True)


def _expanded(packed: Tensor | dict[str, Any]) -> Tensor:
    if isinstance(packed, Tensor):
        return packed
    values = np.zeros(packed["shape"])
    kept = np.unpackbits(packed["mask"].numpy(), count=values.size).view(bool)
    values.ravel()[kept] = packed["values"].numpy()
    return torch.from_numpy(values)
