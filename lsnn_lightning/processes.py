"""The processes that share one run."""

import io
import pickle
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

CPU = torch.device("cpu")
FEW = 4096  # numbers, whose exchange costs nothing but its latency
Value = TypeVar("Value")


class LostProcessError(RuntimeError):
    """An exchange with the other processes of the run has failed, as it does when one of them has died."""


@contextmanager
def naming_losses(rank: int, world: int) -> Iterator[None]:
    """Raise `LostProcessError`, with the backend's own words, for what fails inside `torch.distributed`.

    Gloo's errors have no class of their own, so they are known by where they are raised. A full GPU and any
    failure elsewhere are left as they are.
    """
    try:
        yield
    except RuntimeError as error:
        modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
        in_exchange = any(name.startswith("torch.distributed") for name in modules)
        if world == 1 or not in_exchange or isinstance(error, LostProcessError | torch.OutOfMemoryError):
            raise
        raise LostProcessError(f"process {rank} lost touch with the others: {error}") from error


@dataclass(frozen=True)
class ProcessGroup:
    """Process `rank` of `world`, computing on `device`. The default is one process alone on the CPU.

    Every process must make the same calls in the same order, and each gets the same bits back.
    """

    rank: int = 0
    world: int = 1
    device: torch.device = CPU

    def sum(self, share: Tensor) -> Tensor:
        """The sum of all processes' shares, on the device of `share`, which is left as it is."""
        if self.world == 1:
            return share
        total = share.detach().to(self.device, copy=True).contiguous()
        if total.is_cpu and total.numel() <= FEW:  # Gloo gathers in half the time that it takes to reduce
            shares = [torch.empty_like(total) for _ in range(self.world)]
            self._call(dist.all_gather, shares, total)
            return torch.stack(shares).sum(0)
        self._call(dist.all_reduce, total)
        return total.to(share.device)

    def gather(self, share: Value) -> list[Value]:
        """Every process's share, in order of rank."""
        shares = [share] * self.world
        if self.world > 1:
            self._call(dist.all_gather_object, shares, share)
        return shares

    def broadcast(self, value: Value) -> Value:
        """The first process's value, which must pickle. Tensors on its device arrive on this one's."""
        if self.world == 1:
            return value
        message = [(*_pack(value), str(self.device)) if self.rank == 0 else (b"", b"", "")]
        self._call(dist.broadcast_object_list, message, 0)
        if self.rank == 0:
            return value
        objects, tensors, device = message[0]
        return _unpack(objects, tensors, {device: str(self.device)})

    def sum_by_name(self, share: dict[str, float]) -> dict[str, float]:
        """The sum for each name that any process has. Slower than `sum`: not for every step."""
        shares = self.gather(share)
        names = dict.fromkeys(name for each in shares for name in each)
        return {name: sum(each.get(name, 0.0) for each in shares) for name in names}

    def _call(self, collective: Callable[..., object], *arguments: object) -> None:
        with naming_losses(self.rank, self.world):
            collective(*arguments)


def _pack(value: object) -> tuple[bytes, bytes]:
    """The value, pickled as torch's collectives would, and apart from it its tensors, to be placed anew."""
    objects, saved = io.BytesIO(), io.BytesIO()
    tensors: list[Tensor] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            if not isinstance(part, Tensor):
                return None
            tensors.append(part)
            return len(tensors) - 1

    Pickler(objects).dump(value)
    torch.save(tensors, saved)
    return objects.getvalue(), saved.getvalue()


def _unpack(objects: bytes, saved: bytes, devices: dict[str, str]) -> Any:
    tensors = torch.load(io.BytesIO(saved), devices, weights_only=True)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> Tensor:
            return tensors[index]

    return Unpickler(io.BytesIO(objects)).load()
