"""What a method that trains tells the orchestrator: the next thing to train, and whether to keep it.

All coordinates here are the Law's.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch.optim import Optimizer
    from torch.optim.lr_scheduler import LRScheduler

    from lsnn_lightning.equations.law import Law
    from lsnn_lightning.mesh.blocks import Block
    from lsnn_lightning.mesh.cells import Cells
    from lsnn_lightning.mesh.grid import Grid
    from lsnn_lightning.network.base import Network
    from lsnn_lightning.residuals.base import Functional


class Reason(StrEnum):
    """Why an attempt stopped."""

    BUDGET = "step budget"
    TARGET = "target reached"
    PLATEAU = "no more gain"
    STALLED = "optimiser stalled"
    EARLY = "early stopping"
    NOT_FINITE = "loss not finite"


@dataclass(frozen=True)
class Stopping:
    """When a stage ends.

    The first ends after `steps` optimiser steps. Any ends once the loss is at most `target`; or once
    `patience` steps in a row have not lowered the best loss by the fraction `gain`; or on a stall.
    """

    steps: int
    target: float = 0.0
    patience: int | None = None
    gain: float = 1e-3


@dataclass(frozen=True)
class OptimizerStage:
    """One optimiser's part of an attempt. Its scheduler is stepped after every step."""

    optimizer: Callable[[Network], Optimizer]
    steps: int
    scheduler: Callable[[Optimizer], LRScheduler] | None = None
    rounds: int = 1  # among which the steps are shared, each with cells of its own


@dataclass(frozen=True)
class Attempt:
    """One try at one block.

    `network` is started, in its own dtype, and is moved to this process's device and trained in place.
    `grids` has one grid for each box of `block`. `functional` is given this process's share of their cells.
    `optimizer`, `scheduler` and `rounds` are those of the first stage. Each `later` one starts from the best
    iterate of the one before. With `redraw`, `grids` serves only the first round: it gives the others' from
    the network, the stage, the round, and whether they are for validation.
    """

    block: Block
    grids: tuple[Grid, ...]
    network: Network
    functional: Callable[[Cells], Functional]
    optimizer: Callable[[Network], Optimizer]
    stopping: Stopping
    scheduler: Callable[[Optimizer], LRScheduler] | None = None
    rounds: int = 1
    later: tuple[OptimizerStage, ...] = ()
    redraw: Callable[[Network, int, int, bool], tuple[Grid, ...]] | None = None

    @property
    def stages(self) -> tuple[OptimizerStage, ...]:
        steps = self.stopping.steps
        first = OptimizerStage(self.optimizer, steps, self.scheduler, max(1, min(self.rounds, steps)))
        return first, *self.later

    @property
    def budget(self) -> int:
        """The most optimiser steps that it may take."""
        return sum(stage.steps for stage in self.stages)


@dataclass(frozen=True)
class Outcome:
    """How an attempt ended. Its network then holds the best iterate; the loss is summed over processes."""

    loss: float
    terms: dict[str, float]
    steps: int
    reason: Reason
    cause: str = ""  # of a loss that was not finite


@dataclass(frozen=True)
class Accepted:
    """A finished block. `shapes` counts the cells along each axis of each of its boxes."""

    block: Block
    network: Network
    shapes: tuple[tuple[int, ...], ...]
    terms: dict[str, float]
    reason: str
    estimate: float | None = None
    within_tolerance: bool = True
    advice: str = ""


@dataclass(frozen=True)
class Verdict:
    """The block to keep, which may come from an earlier attempt, or None to try again or give up."""

    accepted: Accepted | None
    failure: str | None = None

    @classmethod
    def again(cls) -> Verdict:
        return cls(None)

    @classmethod
    def give_up(cls, failure: str) -> Verdict:
        """Stop the run and keep its finished blocks. The user reads `failure`, followed by "at t = ..."."""
        return cls(None, failure)

    @classmethod
    def accept(
        cls,
        attempt: Attempt,
        outcome: Outcome,
        *,
        estimate: float | None = None,
        within_tolerance: bool = True,
        advice: str = "",
    ) -> Verdict:
        shapes = tuple(grid.shape for grid in attempt.grids)
        figures = (outcome.terms, str(outcome.reason), estimate, within_tolerance, advice)
        return cls(Accepted(attempt.block, attempt.network, shapes, *figures))


class Plan(ABC):
    """A method that trains: it proposes an attempt, reviews how that went, and proposes the next.

    What it proposes must follow from its seed, its `state_dict` and the accepted blocks alone, never from a
    clock or a global random generator. A resumed run then repeats an unbroken one:
    the state taken after the last review is loaded into a new plan, which is asked to propose again. That
    plan's Law may end later than the first one's did.

    Rounding may still differ between processes. The first one's block, grids, network and stopping rule then
    replace the others' in the attempt, and after the review so do its verdict and its state. All these must
    therefore pickle. `functional`, `optimizer` and `review` must go by the cells, network or attempt that
    they are given, and not by what `propose` made beside them.
    """

    @abstractmethod
    def propose(self, accepted: Sequence[Accepted]) -> Attempt | None:
        """The next attempt, or None when the run is over. Accepted networks are frozen: train a copy.

        It may raise `CannotAdvanceError`.
        """

    @abstractmethod
    def review(self, attempt: Attempt, outcome: Outcome) -> Verdict:
        """Judge the attempt just trained. Accepting one whose loss turned non-finite stops the run."""

    @property
    @abstractmethod
    def progress(self) -> float:
        """The finished part of the run, from 0 to 1."""

    @property
    def trained_law(self) -> Law | None:
        """The one that the block just accepted was trained for, from which its queues are worked out."""
        return None

    @property
    def clamp(self) -> tuple[float, float] | None:
        """The range to which the solution's values are held, if any."""
        return None

    @property
    def budget(self) -> int:
        """The most optimiser steps of a usual attempt, by which the logs are spaced."""
        return 0

    @property
    def remark(self) -> str:
        """What a reader of the report should know about how the solution was made."""
        return ""

    def state_dict(self) -> dict[str, Any]:
        """A snapshot in tensors and plain values. It is taken after every review, so keep it small."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Continue from a `state_dict`."""
