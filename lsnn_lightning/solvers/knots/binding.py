"""The law as the C of `kernel/` reads it, and the march of one block there."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.queues import jam_state
from lsnn_lightning.equations.sides import Flow, Outflow, Wall
from lsnn_lightning.functions.expression import constant, substitute
from lsnn_lightning.functions.search import doubles
from lsnn_lightning.kernels.binding import Record, call, enumeration, pointer
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.cubics import PATH, SOURCE
from lsnn_lightning.solvers.knots.jumps import Rule, jumps_of, refuse_moving_jumps
from lsnn_lightning.solvers.knots.kernel import ffi, lib
from lsnn_lightning.solvers.knots.programs import Program
from lsnn_lightning.solvers.knots.regions import Examiner, Region
from lsnn_lightning.solvers.leaving import can_stand

KNOT, FLOW, SIZE = (Record(ffi, name) for name in ("Knot", "Flow", "Size"))
X, LEFT, RIGHT, EDGE, STRIDE, BULGE = KNOT.columns("x", "left", "right", "edge", "stride", "bulge")
Halt: Any = enumeration(ffi, "Halt")


class MarchError(ArithmeticError):
    """The march cannot go past the time `t`, because of what it met at `x` and `u`. All in solver's units."""

    def __init__(self, halt: Halt, x: float, u: float, t: float, cause: str = "") -> None:
        super().__init__(halt, x, u, t, cause)
        self.halt, self.x, self.u, self.t, self.cause = halt, x, u, t, cause


@dataclass(frozen=True)
class Marched:
    """One block's march. `KnotNetwork` describes the paths, sides, spans and flows."""

    start: float
    end: float
    knots: np.ndarray  # at the end, as rows of `KNOT`
    paths: np.ndarray
    sides: np.ndarray
    spans: np.ndarray
    flows: np.ndarray
    sizes: np.ndarray  # (S, 3): a time, ∫ |v − median v| dx, and the range of v then
    charges: np.ndarray  # what is added to the bound in each of some equal parts of the block
    standing: np.ndarray  # and what is added in that part alone, for the bulges of `kernel/bulges.c`
    reached: tuple[float, float]  # the least and greatest value so far
    doubts: tuple[float, float]  # of the traces at the two ends, as `kernel/inlets.c` has them
    drift: float  # how far those traces have moved while waves entered
    queues: list[np.ndarray]  # outside the two ends, as the tables of `equations/queues.py`
    waiting: tuple[float, float]  # there at the end of the block


class Kernel:
    """A law in the form that the march reads: `struct`, the `Law` of `kernel/api.h`.

    The domain is cut into regions in which the law is smooth in x. Each has its flux and source as programs,
    and lists of the values, places and times at which they jump or bend. An edge at each end of a region has
    the rule for what passes there. This object owns all the memory that those structures point to.
    """

    least_squares = True  # without it a shock keeps the speed with which it began each step

    def __init__(self, law: Law) -> None:
        self.law, self.examiner = law, Examiner(law)
        self.regions = self.examiner.regions()
        self._owned: list[Any] = []
        self.given: dict[int, Program] = {}  # by end
        self.side_times = np.empty(0)  # at which those break, in the solver's units
        scaling, ends = law.scaling, [self.regions[0].lower, *(region.upper for region in self.regions)]
        self.edges = self.to_unit("x", ends)
        self.moment = constants.BLUR * law.t_end
        self.struct = c = ffi.new("Law *")
        c.count, c.periodic, c.t_end = len(self.regions), law.periodic(0), law.t_end
        c.regions = self._own(ffi.new("Region[]", [self._region(region) for region in self.regions]))
        self._jumps = jumps_of(self.examiner, self.regions)
        c.edges = self._own(ffi.new("Edge[]", [self._edge(index, x) for index, x in enumerate(ends)]))
        (c.origin, c.length), (c.offset, c.amplitude) = self._units("x"), self._units("u")
        c.duration = scaling.length[1]
        c.fuzz, c.moment = 4 * self.examiner.axes["u"].blur / c.amplitude, self.moment
        c.speed_unit, c.source_unit = c.duration / c.length, c.duration / c.amplitude
        c.flux_unit = c.speed_unit / c.amplitude

    @property
    def programs(self) -> list[Program]:
        terms = (term for region in self.regions for term in (region.flux, region.source) if term)
        return [*self.given.values(), *terms]

    def check(self) -> None:
        """Raise the exception, if any, that a callable has raised while C was calling it."""
        for program in (*self.programs, *(curve for region in self.regions for curve in region.curves)):
            program.check()

    def to_unit(self, name: str, values: Any) -> np.ndarray:
        origin, scale = self._units(name)
        return (np.asarray(values, float) - origin) / scale

    def from_unit(self, name: str, values: Any) -> np.ndarray:
        origin, scale = self._units(name)
        return np.asarray(values, float) * scale + origin

    def march(
        self,
        knots: np.ndarray,
        start: float,
        end: float,
        allowance: float,
        size: float,
        reached: tuple[float, float],
        doubts: tuple[float, float],
        waiting: tuple[float, float],
        leak: float,
        whole: bool = False,
        watch: Callable[[], None] | None = None,
    ) -> Marched:
        """One block from the knots at `start`. Unless it must be `whole`, it stops early once it is large.

        A long march calls `watch` now and then, and ends with whatever that raises.
        """
        state = pointer(np.ascontiguousarray(knots), KNOT)
        times = self.law.t_end * np.linspace(0, 1, constants.LOOKS) ** 2
        block = ffi.new("Block *")
        block.start, block.end, block.allowance, block.size = start, end, allowance, size
        block.state, block.knots, block.size_times = state, len(knots), (len(times), pointer(times))
        block.most_events, block.most_knots = constants.BLOCK_EVENTS * (1 + whole), constants.MOST_KNOTS
        block.range, block.trace_errors, block.waiting = tuple(reached), tuple(doubts), tuple(waiting)
        block.least_squares, block.leak = self.least_squares, leak
        raised: list[BaseException] = []

        @ffi.callback("GoesOn", onerror=lambda kind, error, trace: raised.append(error))
        def goes_on() -> bool:  # C cannot pass an exception on, and gets False in its place
            if watch:
                watch()
            return True

        block.goes_on = goes_on
        with ffi.gc(lib.march_block(self.struct, block), lib.march_free) as march:
            self.check()
            if raised:
                raise raised.pop()
            if block.halt == Halt.NO_MEMORY:
                raise MemoryError("the knots' march could not allocate its memory")
            if block.halt != Halt.DONE:
                raise MarchError(Halt(block.halt), *block.failure)
            return self._results(march, block)

    def _results(self, march: Any, block: Any) -> Marched:
        knots, paths = KNOT.empty(block.knots), PATH.empty(block.paths)
        flows, sizes = FLOW.empty(block.flows), SIZE.empty(block.sizes)
        sides, spans = np.empty((block.cells, 2), np.int32), np.empty((block.cells, 2))
        bins = max(constants.FEWEST_BINS, block.cells // constants.CELLS_PER_BIN)
        charges, cells = np.zeros((3, 2, bins)), (pointer(paths, PATH), sides, spans)
        series = pointer(flows, FLOW), pointer(sizes, SIZE)
        call(lib.march_results, march, pointer(knots, KNOT), *cells, *series, bins, charges)
        added, risen, fallen = charges[:, 0]
        return Marched(
            block.start,
            block.end,
            knots,
            paths if self.law.has_source else paths[:, :SOURCE].copy(),
            sides,
            spans,
            flows[flows[:, 0] < lib.QUEUES],
            sizes,
            added,
            np.maximum(np.cumsum(risen - fallen) + fallen, 0),
            tuple(block.range),
            tuple(block.trace_errors),
            block.drift,
            [flows[flows[:, 0] == lib.QUEUES + end, 1:] for end in (0, 1)],
            tuple(block.waiting),
        )

    def is_final(self, error: MarchError) -> bool:
        """Whether the law has no solution past a failure. Otherwise only the knots cannot go on."""
        if error.halt != Halt.NO_STATE:
            return error.halt == Halt.BLOW_UP or bool(error.cause)
        (lower, upper), places = self.law.spans[0], error.x + constants.BESIDE * np.array([-1, 1])
        if self.law.periodic(0):
            places = lower + (places - lower) % (upper - lower)
        return not all(
            can_stand(self.law, 0, outward, error.u, doubles([x, error.t + self.moment]))
            for outward, x in zip((1, -1), places.tolist(), strict=True)
            if lower < x < upper
        )

    def explain(self, error: MarchError) -> str:
        """Why a march has failed, in the user's terms, to be followed by "at t = ..."."""
        if error.cause:
            return error.cause
        x, u = (float(self.from_unit(name, value)) for name, value in (("x", error.x), ("u", error.u)))
        none = "no state can" if self.is_final(error) else "the knots find no state that can"
        return {
            Halt.NOT_FINITE: f"the flux or the source is not finite near u = {u:.6g}, x = {x:.6g}",
            Halt.NO_STATE: f"{none} stand at x = {x:.6g} and hold back what u = {u:.6g} brings",
            Halt.TOO_MANY: f"the solution needs over {constants.MOST_KNOTS:,} knots near x = {x:.6g}",
            Halt.BLOW_UP: f"the solution blows up near x = {x:.6g}",
        }[error.halt]

    def _units(self, name: str) -> tuple[float, float]:
        scaling = self.law.scaling
        if name == "u":
            return scaling.offset, scaling.amplitude
        return scaling.origin["xt".index(name)], scaling.length["xt".index(name)]

    def _own(self, memory: Any) -> Any:
        self._owned.append(memory)
        return memory

    def _list(self, name: str, values: np.ndarray) -> tuple[int, Any]:
        return len(values), self._own(pointer(self.to_unit(name, values)))

    def _region(self, region: Region) -> Any:
        refuse_moving_jumps(self.examiner, region)
        c = self._own(ffi.new("Region *"))
        c.flux, c.rough = region.flux.struct[0], region.rough
        if region.source:
            c.source, c.has_source = region.source.struct[0], True
        c.varies = any("x" in program.tree.names for program in (region.flux, region.source) if program)
        c.uniform = not (c.varies or c.has_source)
        c.fixed = c.uniform and "t" not in region.flux.tree.names
        c.lower, c.upper = self.to_unit("x", [region.lower, region.upper])
        c.flux_range, c.source_range = self.to_unit("u", self.examiner.usable).tolist()
        c.levels, c.turns = self._list("u", region.levels), self._list("u", region.turns)
        c.reversals = self._list("u", region.reversals)
        c.places, c.times = self._list("x", region.places), self._list("t", region.times)
        curves = [curve.struct[0] for curve in region.curves]
        c.curve_count, c.curves = len(curves), self._own(ffi.new("Program[]", curves))
        return c[0]

    def _edge(self, index: int, x: float) -> dict[str, Any]:
        if 0 < index < len(self.regions) or self.law.periodic(0):
            if not (jump := self._jumps.get(index % len(self.regions))):
                return {"rule": Rule.CONTINUOUS}
            return {
                "rule": Rule.JUMP,
                "times": (len(jump.times), self._own(pointer(jump.times))),
                "passages": self._own(ffi.new("Passage[]", jump.passages)),
            }
        side, axes = self.law.sides[0][index > 0], self.examiner.axes
        if side.data is None:
            return {"rule": {Outflow: Rule.OUTFLOW, Wall: Rule.WALL}[type(side)]}
        tree = substitute(side.data.stated.tree(), "x", constant(x))
        self.given[int(index > 0)] = program = Program(tree, self.examiner.scales)
        times = self.examiner.marks(axes["t"], tree, axes["x"])
        self.side_times = np.union1d(self.side_times, self.to_unit("t", times))
        edge = {"rule": Rule.GIVEN, "given": program.struct[0], "times": self._list("t", times)}
        if isinstance(side, Flow):
            densest = float(self.to_unit("u", axes["u"].samples[-1]))
            edge |= {"rule": Rule.FED, "jam": min(jam_state(self.law, side), densest)}
        return edge
