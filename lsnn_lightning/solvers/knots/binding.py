"""Calls into `kernel/march.c`. The structures here mirror those of `kernel/law.h` and `kernel/state.h`."""

import ctypes
from ctypes import POINTER, byref, c_double, c_int64, c_void_p
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.expression import constant, substitute
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.jumps import Rule, refuse_moving_jumps, rule_between
from lsnn_lightning.solvers.knots.library import library
from lsnn_lightning.solvers.knots.programs import CProgram, Program
from lsnn_lightning.solvers.knots.regions import Examiner, Region

X, LEFT, RIGHT, EDGE, BEND, STRIDE, BULGE = COLUMNS = range(7)  # of the knots between two blocks
CAUSES = ("strips", "shocks", "edges", "moves")
Halt = IntEnum("Halt", "DONE NOT_FINITE NO_STATE NO_RULE TOO_MANY BLOW_UP NO_MEMORY", start=0)


def _fields(*groups: tuple[str, Any]) -> tuple[tuple[str, Any], ...]:
    return tuple((name, kind) for names, kind in groups for name in names.split())


class CList(ctypes.Structure):
    _fields_ = _fields(("count", c_int64), ("at", c_void_p))


class CRegion(ctypes.Structure):
    _fields_ = _fields(
        ("flux source", CProgram),
        ("has_source uniform varies rough", c_int64),
        ("lower upper", c_double),
        ("flux_range source_range", c_double * 2),
        ("levels turns places times", CList),
        ("curve_count", c_int64),
        ("curves", POINTER(CProgram)),
    )


class CEdge(ctypes.Structure):
    _fields_ = _fields(("rule", c_int64), ("range", c_double * 2), ("given", CProgram), ("times", CList))


class CLaw(ctypes.Structure):
    _fields_ = _fields(
        ("count periodic", c_int64),
        ("regions", POINTER(CRegion)),
        ("edges", POINTER(CEdge)),
        ("origin length duration offset amplitude t_end fuzz moment", c_double),
        ("flux_unit speed_unit source_unit early late", c_double),
    )


class COrder(ctypes.Structure):
    _fields_ = _fields(
        ("start to allowance size", c_double),
        ("most_rows most_knots least_squares knots", c_int64),
        ("state", c_void_p),
        ("looks", CList),
        ("range", c_double * 2),
        ("doubts", c_double * 2),
        ("drift", c_double),
        ("failure", c_double * 3),
        ("causes", c_double * len(CAUSES)),
        ("rows cells flows sizes peak events", c_int64),
    )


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
    knots: np.ndarray  # (K, 7) at the end
    paths: np.ndarray
    sides: np.ndarray
    spans: np.ndarray
    flows: np.ndarray
    sizes: np.ndarray  # (S, 3): a time, ∫ |v − median v| dx, and the range of v then
    charges: np.ndarray  # what is added to the bound in each of some equal parts of the block
    standing: np.ndarray  # and what is added in that part alone, for the bulges of `kernel/bulges.h`
    causes: dict[str, float]  # the same by cause
    reached: tuple[float, float]  # the least and greatest value so far
    doubts: tuple[float, float]  # of the traces at the two ends, as `kernel/inlets.h` has them
    drift: float  # how far those traces have moved while waves entered


class Kernel:
    """A law in the form that the march reads. It owns all the memory that its structures point to."""

    least_squares = True  # without it a shock keeps the speed with which it began each step

    def __init__(self, law: Law) -> None:
        self.law, self.examiner = law, Examiner(law)
        self.regions = self.examiner.regions()
        self._arrays: list[np.ndarray] = []
        self.given: dict[int, Program] = {}  # by end
        self.side_times = np.empty(0)  # at which those break, in the solver's units
        scaling, ends = law.scaling, [self.regions[0].lower, *(region.upper for region in self.regions)]
        self.edges = self.to_unit("x", ends)
        regions = (CRegion * len(self.regions))(*map(self._region, self.regions))
        edges = (CEdge * len(ends))(*(self._edge(index, x) for index, x in enumerate(ends)))
        fuzz = 4 * self.examiner.axes["u"].blur / scaling.amplitude
        units = (scaling.origin[0], *scaling.length, scaling.offset, scaling.amplitude)
        self.moment = constants.BLUR * law.t_end
        pace, rate = scaling.length[1] / scaling.length[0], scaling.length[1] / scaling.amplitude
        numbers = (*units, law.t_end, fuzz, self.moment, pace / scaling.amplitude, pace, rate)
        self._law = CLaw(len(regions), law.periodic(0), regions, edges, *numbers)

    @property
    def law_pointer(self) -> Any:
        return byref(self._law)

    @property
    def programs(self) -> list[Program]:
        return [
            *self.given.values(),
            *(p for region in self.regions for p in (region.flux, region.source) if p),
        ]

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
        doubts: tuple[float, float] = (0.0, 0.0),
        whole: bool = False,
    ) -> Marched:
        """One block from the knots at `start`. Unless it must be `whole`, it stops early once it is large."""
        kernel, knots, status = library(), np.ascontiguousarray(knots), c_int64()
        looks = self.law.t_end * np.linspace(0, 1, constants.LOOKS) ** 2
        limits = (constants.BLOCK_EVENTS * (1 + whole), constants.MOST_KNOTS, self.least_squares, len(knots))
        order = COrder(
            start,
            end,
            allowance,
            size,
            *limits,
            knots.ctypes.data,
            CList(len(looks), looks.ctypes.data),
            reached,
            doubts,
        )
        kernel.march_block.restype = c_void_p
        handle = c_void_p(kernel.march_block(self.law_pointer, byref(order), byref(status)))
        try:
            for program in self.programs:
                program.check()
            if status.value == Halt.NO_MEMORY:
                raise MemoryError("the knots' march could not allocate its memory")
            if status.value != Halt.DONE:
                raise MarchError(Halt(status.value), *order.failure)
            bins = max(constants.FEWEST_BINS, order.cells // constants.CELLS_PER_BIN)
            knots, paths = np.empty((order.knots, len(COLUMNS))), np.empty((order.rows, 14))
            sides, spans = np.empty((order.cells, 2), np.int32), np.empty((order.cells, 2))
            flows, sizes, charges = (
                np.empty((order.flows, 7)),
                np.empty((order.sizes, 3)),
                np.zeros((3, 2, bins)),
            )
            arrays = (c_void_p(array.ctypes.data) for array in (knots, paths, sides, spans, flows, sizes))
            kernel.march_results(handle, *arrays, c_int64(bins), c_void_p(charges.ctypes.data))
        finally:
            if handle:
                kernel.march_free(handle)
        paths = paths if self.law.has_source else paths[:, :10].copy()
        causes = dict(zip(CAUSES, order.causes, strict=True))
        (low, high), (added, risen, fallen) = order.range, charges[:, 0]
        standing = np.maximum(np.cumsum(risen - fallen) + fallen, 0)
        return Marched(
            start,
            order.to,
            knots,
            paths,
            sides,
            spans,
            flows,
            sizes,
            added,
            standing,
            causes,
            (low, high),
            (order.doubts[0], order.doubts[1]),
            order.drift,
        )

    def explain(self, error: MarchError) -> str:
        """Why a march has failed, in the user's terms, to be followed by "at t = ..."."""
        if error.cause:
            return error.cause
        x, u = (float(self.from_unit(name, value)) for name, value in (("x", error.x), ("u", error.u)))
        return {
            Halt.NOT_FINITE: f"the flux or the source is not finite near u = {u:.6g}, x = {x:.6g}",
            Halt.NO_STATE: f"no state can stand at x = {x:.6g} and hold back what u = {u:.6g} brings",
            Halt.NO_RULE: f"u = {u:.6g} reaches the jump of the flux at x = {x:.6g}, past a second extremum,",
            Halt.TOO_MANY: f"the solution needs over {constants.MOST_KNOTS:,} knots near x = {x:.6g}",
            Halt.BLOW_UP: f"the solution blows up near x = {x:.6g}",
        }[error.halt]

    def _units(self, name: str) -> tuple[float, float]:
        scaling = self.law.scaling
        if name == "u":
            return scaling.offset, scaling.amplitude
        return scaling.origin["xt".index(name)], scaling.length["xt".index(name)]

    def _list(self, name: str, values: np.ndarray) -> CList:
        self._arrays.append(self.to_unit(name, values))
        return CList(len(values), self._arrays[-1].ctypes.data)

    def _region(self, region: Region) -> CRegion:
        refuse_moving_jumps(self.examiner, region)
        uniform = region.source is None and "x" not in region.flux.tree.names
        varies = any("x" in program.tree.names for program in (region.flux, region.source) if program)
        lists = zip("uuxt", (region.levels, region.turns, region.places, region.times), strict=True)
        return CRegion(
            region.flux.struct,
            region.source.struct if region.source else CProgram(),
            *(region.source is not None, uniform, varies, region.rough),
            *self.to_unit("x", [region.lower, region.upper]),
            *(tuple(self.to_unit("u", usable)) for usable in self.examiner.usable),
            *(self._list(name, values) for name, values in lists),
            len(region.curves),
            (CProgram * len(region.curves))(*(curve.struct for curve in region.curves)),
        )

    def _edge(self, index: int, x: float) -> CEdge:
        if 0 < index < len(self.regions) or self.law.periodic(0):
            rule, states = rule_between(
                self.examiner, self.regions[index - 1], self.regions[index % len(self.regions)]
            )
            return CEdge(rule, tuple(self.to_unit("u", states)))
        side, axes = self.law.sides[0][index > 0], self.examiner.axes
        if side.data is None:
            return CEdge(Rule[side.kind.upper()])
        tree = substitute(side.data.stated.tree(), "x", constant(x))
        self.given[int(index > 0)] = program = Program(tree, self.examiner.scales)
        times = self.examiner.marks(axes["t"], tree, axes["x"])
        self.side_times = np.union1d(self.side_times, self.to_unit("t", times))
        return CEdge(Rule.GIVEN, (0, 0), program.struct, self._list("t", times))
