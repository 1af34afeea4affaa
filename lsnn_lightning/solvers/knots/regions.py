"""The law as the march takes it: stretches of x in which it is smooth, in the user's units."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.expression import Node, constant
from lsnn_lightning.functions.switches import SUMS, switches
from lsnn_lightning.solvers.base import RefusalError
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.axis import NONE, Axis
from lsnn_lightning.solvers.knots.kernel import lib
from lsnn_lightning.solvers.knots.plane import curves, lines
from lsnn_lightning.solvers.knots.programs import Program
from lsnn_lightning.solvers.knots.resolution import own_pieces, smooth_pieces

# In ranges of u. They reach as far as the march may, so that it meets no state that was not examined.
OUTWARD = (np.geomspace(1, 4 * lib.BLOWN_UP, constants.OUTWARD_SAMPLES)[1:] - 1) / 4


@dataclass(frozen=True)
class Region:
    """A stretch of x between two places at which the flux or the source jumps or has a kink.

    A knot stands still on each of its ends. The rising lists tell the march what it must not step over.
    """

    lower: float
    upper: float
    flux: Program
    source: Program | None
    rough: bool  # it may have a break that moves, or that lies in a callable
    levels: np.ndarray  # values of u at which the flux or the source breaks, or has a narrow top
    turns: np.ndarray  # those, the flux's inflections, and the edges of the source's smooth pieces in u
    reversals: np.ndarray  # the turns, less those through which the flux's slope goes on rising or falling
    places: np.ndarray  # the edges of the pieces in x on which both are smooth
    times: np.ndarray  # and of those in t
    curves: list[Program]  # functions of x and t at whose zeros either switches
    hidden: tuple[np.ndarray, ...]  # the boxes of `plane.py` that the flux and the source leave unresolved


class Examiner:
    """Looks along each of u, x and t of a law for what the march must not step over.

    The march measures its errors at a few points of each step, so its bound holds only where the law is
    smooth between those points. The *breaks* of a function are its jumps and kinks. Its *marks* add the
    edges of pieces so short that a polynomial matches it on each, which exposes smooth but narrow features.
    """

    def __init__(self, law: Law) -> None:
        self.law, scaling = law, law.scaling
        self.scales = (scaling.amplitude, scaling.length[0])
        flux, source = law.scalar.stated_flux(0), law.scalar.stated_source
        self.flux, self.source = flux.tree(), source.tree() if source else constant(0.0)
        self.usable = flux.usable, source.usable if source else (-np.inf, np.inf)
        self.states = flux.box[0]
        self.axes = {
            "u": self._values(),
            "x": Axis.even("x", *law.initial.stated.box[0]),
            "t": Axis.even("t", 0.0, law.t_end * scaling.length[1]),
        }

    def regions(self) -> list[Region]:
        axis = self.axes["x"]
        breaks = axis.distinct(*(self.breaks(axis, tree) for tree in (self.flux, self.source)))
        if len(breaks) >= constants.MOST_REGIONS:
            raise RefusalError(
                f"problem: the flux and the source have {len(breaks):,} jumps and kinks in x, and the "
                f"limit is {constants.MOST_REGIONS:,}."
            )
        return [self._region(axis.between(*ends)) for ends in pairwise([axis.lower, *breaks, axis.upper])]

    def breaks(self, axis: Axis, tree: Node) -> np.ndarray:
        """The jumps and kinks along an axis that stay where they are when the other variables change."""
        found = axis.breaks(tree, axis.zeros(tree)) if any(switches(tree)) else NONE
        if any(node.op == "call" for node in tree.walk()):
            others = self._others(axis.name, tree, axis)
            seen = [axis.hidden_breaks(tree, **at) for at in _rows(others)]
            found = axis.distinct(found, _repeated(axis, seen) if others else seen[0])
        return found

    def marks(self, axis: Axis, tree: Node, within: Axis) -> np.ndarray:
        """The edges of pieces of an axis on which the tree is smooth, with x `within` a stretch."""
        if axis.name not in tree.names:
            return NONE
        if tree.names == {axis.name}:
            return own_pieces(axis, tree)
        if any({"x", "t"} <= node.names for node, _ in switches(tree)):  # `plane.py` finds where those switch
            inner = (self.marks(axis, arg, within) for arg in tree.args)
            return axis.distinct(self.breaks(axis, tree), *inner)
        breaks, program = self.breaks(axis, tree), Program(tree, self.scales)
        others = {name: values[:, None] for name, values in self._others(axis.name, tree, within).items()}
        edges = smooth_pieces(
            axis, lambda z: program(**others, **{axis.name: z[None]}), breaks, axis.zeros(tree)
        )
        mixed = any(n.op in (*SUMS, "call") and {"x", "t"} <= n.names for n in tree.walk())
        if len(edges) > len(breaks) and mixed:
            # The feature may travel, and was seen only where it happened to be.
            narrowest = np.diff([axis.lower, *edges]).min()
            count = min(round((axis.upper - axis.lower) / narrowest), constants.MOST_EVEN)
            return axis.distinct(breaks, np.linspace(axis.lower, axis.upper, count + 1))
        return edges

    def _region(self, stretch: Axis) -> Region:
        flux, source = stretch.branch(self.flux), stretch.branch(self.source)
        trees, values, time = (flux, source), self.axes["u"], self.axes["t"]
        times = time.distinct(*(self.marks(time, tree, stretch) for tree in trees))
        planes = [lines(tree, stretch, time, partial(self.breaks, time, tree)) for tree in trees]
        ends = np.array([end for usable in self.usable for end in usable if np.isfinite(end)])
        found, rough = zip(*(self._levels(tree, stretch) for tree in trees), strict=True)
        levels = values.distinct(*found, self._crests(source, stretch))
        levels = levels if source.equals(0) else np.union1d(levels, ends)
        program = Program(flux, self.scales)
        inner = values.between(*self.states)
        bends = [self._inflections(program, stretch, levels), self.marks(inner, source, stretch)]
        turns = np.union1d(levels, values.distinct(*bends))
        return Region(
            stretch.lower,
            stretch.upper,
            program,
            None if source.equals(0) else Program(source, self.scales),
            any(rough),
            levels,
            turns,
            self._reversals(program, turns),
            stretch.distinct(
                *(self.marks(stretch, tree, stretch) for tree in trees), *(p.places for p in planes)
            ),
            time.distinct(times, *(plane.times for plane in planes)),
            [Program(curve, self.scales) for tree in trees for curve in curves(tree)],
            tuple(plane.unresolved for plane in planes),
        )

    def _values(self) -> Axis:
        """Even over the data and, unless the solution must stay within those, in growing steps beyond."""
        even = Axis.even("u", *self.states)
        steps = self.scales[0] * (OUTWARD[:1] if self.law.scalar.keeps_range else OUTWARD)
        samples = np.concatenate([even.lower - steps[::-1], even.samples[::2], even.upper + steps])
        axis = Axis("u", samples, even.blur, self.law.scalar.fluxes[0].states.nearby)
        return axis.between(*samples[[0, -1]].clip(*self.usable[0]))

    def _others(self, name: str, tree: Node, stretch: Axis) -> dict[str, np.ndarray]:
        """Settings (M,) of the tree's other variables: scattered, and where it peaks or has switched."""
        found = {}
        for other in sorted(tree.names - {name}):
            axis = stretch if other == stretch.name else self.axes[other]
            axis = axis.between(*self.states) if other == "u" else axis
            zeros = axis.zeros(tree)
            edges = np.concatenate([[axis.lower], axis.breaks(tree, zeros), [axis.upper]])
            special = np.concatenate([(edges[1:] + edges[:-1]) / 2, zeros])
            special = special[np.linspace(0, len(special) - 1, constants.OTHERS).round().astype(int)]
            shares = np.arange(1, constants.OTHERS + 1) * constants.IRRATIONAL[other] % 1
            found[other] = np.concatenate([special, axis.lower + (axis.upper - axis.lower) * shares])
        return found

    def _levels(self, tree: Node, stretch: Axis) -> tuple[np.ndarray, bool]:
        """The values of u at which the tree breaks, and whether it has a break that moves.

        One that depends on t stays put between the switches of t, so it is sought twice between each two.
        """
        axis, time = self.axes["u"], self.axes["t"]
        mixed = [node for node, _ in switches(tree) if len(node.names) > 1]
        levels, moving = [self.breaks(axis, tree)], any("u" not in node.names for node in mixed)
        if any("u" in node.names for node in mixed):
            edges = np.concatenate([[time.lower], self.breaks(time, tree), [time.upper]])
            for early, late in list(pairwise(edges))[: constants.MOST_EVEN // constants.WAYS]:
                shares = np.array([[1 / np.pi], [2 / np.e]])
                sides = stretch.upper - stretch.lower, late - early
                points = np.array([stretch.lower, early]) + shares * sides
                one, other = (axis.breaks(tree, NONE, x=x, t=t) for x, t in points)
                levels.append(_repeated(axis, [one, other]))
                moving |= len(levels[-1]) < max(len(one), len(other))
        return axis.distinct(*levels), moving or any(node.op == "call" for node in tree.walk())

    def _crests(self, source: Node, stretch: Axis) -> np.ndarray:
        """The tops of the source's narrow features in u. As levels, no knot can step over them."""
        if "u" not in source.names:
            return NONE
        u, program = self.axes["u"].zeros(source), Program(source, self.scales)
        others = {name: z[:, None, None] for name, z in self._others("u", source, stretch).items()}
        values = program(u + constants.NARROW * self.scales[0] * np.arange(-2, 3)[None, :, None], **others)
        near, far = (np.abs(values[:, 2 - k] + values[:, 2 + k] - 2 * values[:, 2]) for k in (1, 2))
        # Twice as far away a parabola has bent four times as much.
        return u[((2.5 * near > far) & (near > constants.RESOLVED * np.abs(values).max(1))).any(0)]

    def _reversals(self, flux: Program, turns: np.ndarray) -> np.ndarray:
        """The outermost turns and those beside which the slope changes direction, if that is certain."""
        if flux.tree.names != {"u"} or len(turns) < 3 or any(node.op == "call" for node in flux.tree.walk()):
            return turns
        beside = 8 * (self.axes["u"].blur + constants.BLUR * np.abs(turns))
        speed = flux.with_slopes(np.stack([turns - beside, turns + beside], 1).ravel())[:, 1]
        if not np.isfinite(speed[2:-2]).all():
            return turns
        change = np.diff(speed[2:-2])  # across the inner turns, and from each to the next
        moving = np.flatnonzero(np.abs(change) > constants.SAME * np.abs(speed[3:-2]))
        flips = np.flatnonzero(np.diff(np.sign(change[moving])))
        ends = np.concatenate([moving[flips] + 1, moving[flips + 1]]) // 2 + 1
        return turns[np.union1d(ends, [0, 1, len(turns) - 2, len(turns) - 1])]

    def _inflections(self, flux: Program, stretch: Axis, levels: np.ndarray) -> np.ndarray:
        """Where the flux's slope turns round, at several places and times, and on the edges at both ends."""
        if flux.tree.degree <= 2:
            return NONE
        axis, found = self.axes["u"], [NONE]
        samples = np.sort(np.concatenate([axis.samples, axis.zeros(flux.tree)]))
        shares = np.linspace(0, 1, 4 * constants.WAYS + 1)
        others = self._others("u", flux.tree, stretch)
        if "x" in others:
            ends = np.repeat([stretch.lower, stretch.upper], len(others["x"]))
            others = {name: np.append(z, ends if name == "x" else [z, z]) for name, z in others.items()}
        for at in _rows(others):
            speed = np.nan_to_num(flux.with_slopes(samples, **at)[:, 1], posinf=0, neginf=0)
            change = np.diff(speed)
            moving = np.flatnonzero(np.abs(change) > constants.SAME * np.abs(speed[1:]))
            flips = np.flatnonzero(np.diff(np.sign(change[moving])))
            a, b, way = samples[moving[flips]], samples[moving[flips + 1] + 1], np.sign(change[moving[flips]])
            for _ in range(constants.WAYS // 2 * bool(len(flips))):
                u = a[:, None] + (b - a)[:, None] * shares
                best = np.nan_to_num(flux.with_slopes(u, **at)[..., 1] * way[:, None]).argmax(1)
                a, b = (u[np.arange(len(u)), (best + k).clip(0, len(shares) - 1)] for k in (-1, 1))
            new = (a + b) / 2
            known = np.concatenate([levels, *found, [np.inf]])
            found.append(new[np.abs(new[:, None] - known).min(1) > 2 * (b - a)])
        return np.concatenate(found)


def _rows(columns: dict[str, np.ndarray]) -> list[dict[str, float]]:
    """The different settings among some, as keywords. With no variable there is one."""
    rows = dict.fromkeys(zip(*(column.tolist() for column in columns.values()), strict=True))
    return [dict(zip(columns, row, strict=True)) for row in rows] or [{}]


def _repeated(axis: Axis, lists: list[np.ndarray]) -> np.ndarray:
    """The places that are in more than one list."""
    z = np.sort(np.concatenate(lists))
    return axis.distinct(z[1:][np.diff(z) <= 2 * axis.blur + constants.BLUR * np.abs(z[1:])])
