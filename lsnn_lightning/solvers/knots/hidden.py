"""The greatest mass that may lie in features of the data or the source which the searches left unresolved."""

import numpy as np

from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.expression import Node
from lsnn_lightning.functions.intervals import Enclosures, Interval
from lsnn_lightning.functions.turns import turns
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.binding import Kernel


class Hidden:
    """What the bound must allow for where a function has more turns than can be told apart, as sin(1/x).

    Interval arithmetic still limits its values there, and that range times the size of the place is added
    to the bound. `initial` is the part in the initial data, in the solver's units. `keys` name the functions
    that have such places, and most laws have none.
    """

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, examiner, law = kernel, kernel.examiner, kernel.law
        self._unit = law.scaling.amplitude * law.scaling.length[0]
        flux = np.concatenate(
            [self._along(examiner.flux, "xt"), *(each.hidden[0] for each in kernel.regions)]
        )
        for x, t in flux[:1].mean(1):  # what a flux hides may hold back any mass
            raise InputError(
                f"problem.flux: it varies too finely to be followed near x = {x:.6g}, t = {t:.6g}. Smooth it."
            )
        self._source = np.concatenate(
            [self._along(examiner.source, "xt"), *(each.hidden[1] for each in kernel.regions)]
        )
        boxes = self._along(tree := law.initial.stated.tree(), "x")
        self.initial = float(_width(_limits(tree, boxes)) @ np.diff(boxes[..., 0])[:, 0]) / self._unit
        self._sides: list[tuple[np.ndarray, np.ndarray]] = []
        for end, program in kernel.given.items():
            boxes = self._along(program.tree, "t")
            boxes[..., 0] = boxes[:, end, :1]
            given, is_flow = _limits(program.tree, boxes), law.sides[0][end].sets_flux
            self._sides.append((boxes, _width(given if is_flow else _limits(examiner.flux, boxes, given))))
        found = {
            "problem.initial": self.initial,
            "problem.boundary": any(rates.any() for _, rates in self._sides),
            "problem.source": len(self._source),
        }
        self.keys = [key for key in found if found[key]]

    def charges(self, edges: np.ndarray, reached: tuple[float, float]) -> np.ndarray:
        """What the source and the sides may add unseen between each two times."""
        if not self.keys:
            return np.zeros(len(edges) - 1)
        low, high = self.kernel.from_unit("u", reached)[:, None]
        added = _width(_limits(self.kernel.examiner.source, self._source, (low, high)))
        own = self._source, added * np.diff(self._source[..., 0])[:, 0]
        boxes, rates = map(np.concatenate, zip(own, *self._sides, strict=True))
        times, steps = np.append(0, boxes[..., 1]), np.append(0, rates[:, None] * [1, -1])
        order = times.argsort()
        masses = np.append(0, (steps[order].cumsum()[:-1].clip(0) * np.diff(times[order])).cumsum())
        return np.diff(np.interp(self.kernel.from_unit("t", edges), times[order], masses)) / self._unit

    def _along(self, tree: Node, names: str) -> np.ndarray:
        """The boxes (B, lower and upper, x and t) in which a look along these variables has failed."""
        axes, found = self.kernel.examiner.axes, [np.empty((0, 2, 2))]
        for name in (name for name in names if name in tree.names):
            stretches = turns(tree, name, axes[name].lower, axes[name].upper).unresolved
            found.append(np.empty((len(stretches), 2, 2)))
            found[-1][:] = [[axes[each].lower for each in "xt"], [axes[each].upper for each in "xt"]]
            found[-1][..., "xt".index(name)] = stretches
        return np.concatenate(found)


def _limits(tree: Node, boxes: np.ndarray, u: Interval | None = None) -> Interval:
    if not len(boxes):
        return np.empty(0), np.empty(0)
    x, t = boxes.T
    limits = Enclosures({"x": tuple(x), "t": tuple(t), "u": u or tuple(x)})
    low, high, _ = np.broadcast_arrays(*limits(tree), x[0])
    return low, high


def _width(limits: Interval) -> np.ndarray:
    return np.fmin(limits[1] - limits[0], constants.NO_LIMIT)
