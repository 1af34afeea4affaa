"""The processes that share one run."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

CPU = torch.device("cpu")
FEW = 4096  # numbers, whose exchange costs nothing but its latency
Value = TypeVar("Value")


class LostProcessError(RuntimeError):
    """Another process of the run has died."""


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
        message: list[tuple[bytes, str]] = [(b"", "")]
        if self.rank == 0:
            torch.save(value, buffer := io.BytesIO())
            message = [(buffer.getvalue(), str(self.device))]
        self._call(dist.broadcast_object_list, message, 0)
        if self.rank == 0:
            return value
        data, device = message[0]
        return torch.load(io.BytesIO(data), {device: str(self.device)}, weights_only=False)

    def sum_by_name(self, share: dict[str, float]) -> dict[str, float]:
        """The sum for each name that any process has. Slower than `sum`: not for every step."""
        shares = self.gather(share)
        names = dict.fromkeys(name for each in shares for name in each)
        return {name: sum(each.get(name, 0.0) for each in shares) for name in names}

    def _call(self, collective: Callable[..., object], *arguments: object) -> None:
        try:
            collective(*arguments)
        except RuntimeError as error:
            raise LostProcessError(f"process {self.rank} lost touch with the others") from error
