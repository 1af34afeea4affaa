"""The interface of a solver that takes its own steps. It knows no Lightning, and its units are the Law's."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor, nn

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.network.tracking import Sensitivity
from lsnn_lightning.processes import CPU

TIGHTEST = 1e-15  # a few roundings of a double
SAME_TIME = 1e-12  # two times that differ by this share are one


@dataclass(frozen=True)
class ErrorBound:
    """A number that the L1 error over the solution's size does not exceed, at any time in a block."""

    value: float

    @property
    def bound(self) -> float:
        return self.value


@dataclass(frozen=True)
class ErrorEstimate:
    """About what that error is. A solver may also have a `bound`, which is too large to judge by."""

    value: float
    bound: float | None = None


@dataclass(frozen=True)
class SolvedBlock:
    """The solution in one slab of time."""

    span: tuple[float, float]
    values: nn.Module  # from points (n, d + 1), time last, to values; on the CPU, and marked `loadable`
    error: ErrorBound | ErrorEstimate | None
    state: dict[str, Any]  # enough to go on from here, in tensors and plain values
    advice: str = ""  # why the block misses the tolerance and what to change; empty if it does not
    clamp: tuple[float, float] | None = None  # the range to which the values are held
    queues: Sequence[Tensor] = ()  # a table of `equations/queues.py` for each flow side of a line
    # The run's error, once it is clear that the solver's work will not meet the tolerance, and infinity if
    # it is going to give up. None for a miss that another method would share, as of a feature in the data.
    outlook: float | None = None
    # The rest is only reported. The finite-volume `loss`, by term, is worked out if someone asks.
    shape: tuple[int, ...] = ()  # its cells along each axis
    loss: Callable[[], dict[str, float]] = dict
    reason: str = "marched"  # why the block ends
    attempts: int = 1
    steps: int = 0  # of an optimiser, if one has trained it
    first_loss: float | None = None  # before those steps


@dataclass(frozen=True)
class Start:
    """Where a run stands: the time reached, the values of its blocks, and the last state that it was given.

    The law may end later than the one under which that state was made.
    """

    time: float = 0.0
    blocks: Sequence[nn.Module] = ()
    state: Mapping[str, Any] = field(default_factory=dict)
    device: torch.device = CPU  # on which to compute, for a solver that can
    work: float | None = (
        None  # the values that a solver which refines may work out, in place of its own budget
    )


class OnProgress(Protocol):
    """A solver calls this often, and lets pass whatever it raises: that is how a solve is stopped.

    `done` is the finished share of the work. With a `state`, a run that stops now goes on from that state,
    and not from the last block's.
    """

    def __call__(self, done: float, state: dict[str, Any] | None = None) -> None: ...


class CannotAdvanceError(Exception):
    """The run stops, and keeps its finished blocks. The user reads "`failure` at t = ...".

    Unless it is a `GaveUpError`, the law has no solution past that time, and no other solver is tried.
    """

    def __init__(self, failure: str, time: float) -> None:
        super().__init__(failure, time)
        self.failure, self.time = failure, time

    def message(self, scaling: Scaling) -> str:
        return f"{self.failure} at t = {self.time * scaling.length[-1]:g}"


class GaveUpError(CannotAdvanceError):
    """The solver cannot go on, though the law may well have a solution."""


class RefusalError(InputError):
    """A solver's examination has found what it does not take, though another may. Its `refusal` tells it."""


@dataclass
class SolverSettings:
    """The keys of a config's `solver:` section that every such solver has.

    Args:
        tolerance: The L1 error allowed, relative to the solution's distance from its median. If left out:
            1e-4 in one dimension, 0.02 in two and 0.03 in three.
    """

    tolerance: float | None = None

    def check(self) -> None:
        value = self.tolerance
        if value is not None and not (isinstance(value, int | float) and TIGHTEST <= value < 1):
            raise InputError(
                f"solver.tolerance: expected at least {TIGHTEST:g} and below 1, got {brief(value)}"
            )


class BlockSolver(SolverSettings, ABC):
    """A method that solves a law block by block. Its fields are its settings, and it has no other state.

    The blocks must follow from the law, the settings and the start alone, never from a clock or a global
    random generator. A resumed run then repeats an unbroken one.
    """

    name: ClassVar[str]  # as `solver.method` and the report have it

    @abstractmethod
    def refusal(self, law: Law) -> str | None:
        """Why it does not take such a law, if it does not. A fault of the law itself raises `InputError`."""

    @abstractmethod
    def blocks(self, law: Law, start: Start, progress: OnProgress) -> Iterator[SolvedBlock]:
        """From a start before `law.t_end` up to that time, or until it raises `CannotAdvanceError`."""

    def tolerance_for(self, law: Law) -> float | None:
        """The one given, or else its default. A solver that does not know its error has none."""
        return self.tolerance

    def remark(self, law: Law) -> str:
        """What a reader of the report should know about the solution."""
        return ""

    def sensitivity(self, law: Law, blocks: Sequence[nn.Module]) -> Sensitivity | None:
        """The way from the values of all a run's blocks to gradients by the law's tensors, if it has one."""
        return None
