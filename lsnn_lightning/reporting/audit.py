"""When blocks are measured, and against what, so that measuring costs less than solving did."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from lsnn_lightning.equations.discontinuities import uncovered_jump
from lsnn_lightning.equations.law import Law
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.base import Reference
from lsnn_lightning.reference.choice import exact_reference
from lsnn_lightning.reference.weno import Weno, affordable_cells, default_cells, marching_seconds
from lsnn_lightning.reporting.grader import AbandonedError
from lsnn_lightning.reporting.meter import ErrorMeter, Errors
from lsnn_lightning.reporting.views import trace_times
from lsnn_lightning.solution import Solution
from lsnn_lightning.training.module import BlockModule
from lsnn_lightning.training.record import BlockRecord

SHARE = 1 / 3  # of the solver's time, which a mesh is planned to take
LEAST_SECONDS = {1: 0.4, 2: 2.0, 3: 2.0}  # by dimension: any less buys no mesh worth having
OVERRUN = 3  # times its budget: a mesh that is still marching then is given up
MEASURES = {False: "points off the solver's mesh", True: "the centroids of each block's cells"}


class _OverrunError(Exception):
    """The mesh has taken far longer than was planned."""


class Audit:
    """Measures a run's blocks in order, each as soon as that can be afforded.

    An exact reference always can. A mesh waits until the solver has spent enough to pay for the finest one,
    or else until the run ends, when it gets as many cells as the solver's time pays for.
    """

    centroids = False  # the paper's measure

    def __init__(self, problem: Problem, interrupted: Callable[[], object]) -> None:
        self.problem, self.interrupted = problem, interrupted
        self.law = problem.law(scaled=False)
        self.reference: Reference | None = None
        self.meter: ErrorMeter | None = None
        self.announce: Callable[[float], None] = lambda seconds: None  # told what the last mesh may take
        self.measured = 0  # blocks
        self._failed = self._begun = False
        self._finest_seconds: float | None = None
        self._allowed = self._spent = 0.0  # seconds, by the mesh

    def catch_up(
        self, records: Sequence[BlockRecord], solution: Solution, last: bool
    ) -> Iterator[tuple[int, Errors]]:
        """The index and errors of each block that is measured now. `last` says that no more will come."""
        if self._failed or self.measured == len(records):
            return
        self._allowed = max(LEAST_SECONDS[self.problem.dim], SHARE * sum(each.seconds for each in records))
        # A meter that fails, or is interrupted, is dropped: its totals would leave part of a block out.
        self._failed = True
        meter, self.meter = self.meter or self._begin(records, solution, last), None
        while meter and self.measured < len(records):
            yield self.measured, self._measure(meter, records[self.measured], solution)
            self.measured += 1
            if self.measured < len(records):
                self._heed_signals()
        self.meter, self._failed = meter, False

    def describe(self) -> dict[str, Any] | None:
        """The report's `reference`."""
        if not (self.meter and self.reference):
            return None
        resolution = self.meter.whole_run().resolution
        return self._about(self.reference) | {"measure": MEASURES[self.centroids], "resolution": resolution}

    def for_picture(self) -> Reference | None:
        """The reference, unless it has failed or would keep a signal waiting."""
        if self.reference is None or self.meter is None or (self.reference.cell and self.interrupted()):
            return None
        return self.reference

    def shown(self, solution: Solution) -> tuple[Solution, Law]:
        """What the picture has beside that reference: the solution, and its unscaled law."""
        return solution, self.law

    def while_training(self, module: BlockModule) -> dict[str, float]:
        """Errors of the block at hand, by their tags."""
        return {}

    def _about(self, reference: Reference) -> dict[str, Any]:
        return reference.describe()

    def _measure(self, meter: ErrorMeter, record: BlockRecord, solution: Solution) -> Errors:
        try:
            return meter.measure(record, solution.at_points)
        except _OverrunError:  # as if it had been known to be too dear
            self.reference, meter.references = None, []
            return self._measure(meter, record, solution)

    def _begin(self, records: Sequence[BlockRecord], solution: Solution, last: bool) -> ErrorMeter | None:
        """None while the reference has to wait."""
        first, self._begun = not self._begun, True
        if first:
            self.reference = exact_reference(self.problem)
        if self.reference is None:
            self._heed_signals()
            law = self.problem.law(scaled=True)
            if uncovered_jump(law):
                cells = None
            elif last:
                self.announce(self._allowed)
                cells = affordable_cells(law, self._allowed * self.problem.t_end / solution.t_end)
            else:
                cells = default_cells(law)
                self._finest_seconds = self._finest_seconds or marching_seconds(law, cells)
                if self._finest_seconds > self._allowed:
                    return None
            if cells:
                keep = trace_times(solution.t_end if last else self.problem.t_end)
                self.reference = Weno(law, cells, keep, self._watch)
        return ErrorMeter(self.problem, self.reference, self.centroids, solution)

    def _watch(self, seconds: float) -> None:
        self._heed_signals()
        if self.meter:  # none is kept while it measures, so this march is for a picture
            return
        self._spent += seconds
        if self._spent > OVERRUN * self._allowed:
            raise _OverrunError

    def _heed_signals(self) -> None:
        if self.interrupted():
            raise AbandonedError("a signal came first; resuming measures them")
