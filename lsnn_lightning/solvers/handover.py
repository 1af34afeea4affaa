"""One run of a solver, which may hand over to another. `DirectSolve` and the Trainer both drive it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import chain
from typing import Any

from lsnn_lightning.equations.law import Law
from lsnn_lightning.solvers.base import (
    BlockSolver,
    CannotAdvanceError,
    GaveUpError,
    OnProgress,
    SolvedBlock,
    Start,
)

KEY = "choice"  # in a run's state, beside the solver's own keys


@dataclass(frozen=True)
class Choice:
    """The solver that the default has settled on. It is saved with every state, so a resumed run keeps it.

    `handover` tells the user of one, and is empty until there has been one.
    """

    solver: str
    tolerance: float | None
    handover: str = ""

    @classmethod
    def saved_in(cls, state: Mapping[str, Any]) -> "Choice | None":
        return cls(**state[KEY]) if KEY in state else None


@dataclass(frozen=True)
class Fallback:
    """A solver in reserve, with its budget of `work`. It is not asked to better an error up to `reach`."""

    solver: BlockSolver
    work: float
    reach: float


@dataclass
class _Answer:
    """All the blocks that a solver still gives, and its `stop` if they end before the run does."""

    blocks: list[SolvedBlock] = field(default_factory=list)
    stop: CannotAdvanceError | None = None

    @classmethod
    def of(cls, blocks: Iterable[SolvedBlock]) -> "_Answer":
        answer = cls()
        try:
            for block in blocks:
                answer.blocks.append(block)
        except CannotAdvanceError as stop:
            answer.stop = stop
        return answer

    @property
    def error(self) -> float:
        return max(
            (block.error.value if block.error else math.inf for block in self.blocks), default=math.inf
        )

    @property
    def merit(self) -> tuple[float, float]:
        """The better answer gets further, or else has the smaller error."""
        return max((block.span[1] for block in self.blocks), default=0.0), -self.error


class Solve:
    """The blocks of one run from its `start`. `solver` is the one whose blocks are being given.

    Blocks are passed on as they come, until the solver gives up, or a block's `outlook` is one that the
    `fallback` may better. That block and the later ones are then held back, the fallback solves the same span
    of time, and the better of the two answers is passed on. Blocks that were passed on before stay in the
    solution. A stop that says that the law has no solution is final.

    Nothing that is held back is saved. A run that is stopped during a hand-over comes to it again.
    """

    def __init__(
        self,
        law: Law,
        solver: BlockSolver,
        start: Start,
        choice: Choice | None = None,
        fallback: Fallback | None = None,
    ) -> None:
        self.law, self.solver, self.choice = law, solver, choice
        self.handover = choice.handover if choice else ""  # for the user, from the moment that one begins
        self._start, self._fallback = start, fallback

    def blocks(self, progress: OnProgress) -> Iterator[SolvedBlock]:
        """Up to `law.t_end`, or until it raises `CannotAdvanceError`."""

        def marking(done: float, state: dict[str, Any] | None = None) -> None:
            progress(done, None if state is None else self._marked(state))

        for block in self._best(marking):
            yield replace(block, state=self._marked(block.state))

    def _marked(self, state: dict[str, Any]) -> dict[str, Any]:
        return state | {KEY: asdict(self.choice)} if self.choice else state

    def _best(self, progress: OnProgress) -> Iterator[SolvedBlock]:
        blocks, fallback = self.solver.blocks(self.law, self._start, progress), self._fallback
        if fallback is None:
            yield from blocks
            return
        time, given = self._start.time, list(self._start.blocks)
        try:
            for block in blocks:
                if block.outlook is not None and block.outlook > fallback.reach:
                    answer = _Answer.of(chain([block], blocks))
                    break
                yield block
                time, given = block.span[1], [*given, block.values]
            else:
                return
        except GaveUpError as stop:
            answer = _Answer(stop=stop)
        if isinstance(answer.stop, GaveUpError) or (answer.stop is None and answer.error > fallback.reach):
            start = Start(time, given, device=self._start.device, work=fallback.work)
            answer = self._handed_over(answer, fallback.solver, start, progress)
        yield from answer.blocks
        if answer.stop:
            raise answer.stop

    def _handed_over(self, own: _Answer, other: BlockSolver, start: Start, progress: OnProgress) -> _Answer:
        """The better of the solver's own answer and the other's. That one's solver goes on from here."""
        assert self.choice is not None
        scaling, name = self.law.scaling, self.solver.name
        cause = own.stop.message(scaling) if own.stop else f"its work ran out at an error of {own.error:.1e}"
        since = f" from t = {start.time * scaling.length[-1]:.4g}" if start.time else ""
        self.handover = f"`{name}` handed over to `{other.name}`{since}: {cause}."
        theirs = _Answer.of(other.blocks(self.law, start, lambda done, state=None: progress(done)))
        if theirs.merit > own.merit:
            self.solver, own = other, theirs
        else:
            self.handover += f" `{other.name}` did no better, so the answer of `{name}` is kept."
        self.choice = replace(self.choice, solver=self.solver.name, handover=self.handover)
        return own
