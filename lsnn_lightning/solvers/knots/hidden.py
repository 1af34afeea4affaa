"""The greatest mass that may lie in features of the data or the source which the searches left unresolved."""

import numpy as np

from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.expression import Node
from lsnn_lightning.functions.intervals import Interval, enclosure
from lsnn_lightning.functions.turns import turns
from lsnn_lightning.solvers.knots.binding import Kernel

NO_LIMIT = 1e100  # stands for an infinite mass in sums


class Hidden:
    """In the solver's units. `initial` is the part in the initial data, and `keys` name the functions."""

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
            self._sides.append((boxes, _width(_limits(examiner.flux, boxes, _limits(program.tree, boxes)))))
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
        axes, found = self.kernel.examiner.axes, []
        whole = np.array([[axes[name].lower for name in "xt"], [axes[name].upper for name in "xt"]])
        for name in names:
            stretches = turns(tree, name, axes[name].lower, axes[name].upper).unresolved
            found.append(np.tile(whole, (len(stretches), 1, 1)))
            found[-1][..., "xt".index(name)] = stretches
        return np.concatenate(found)


def _limits(tree: Node, boxes: np.ndarray, u: Interval | None = None) -> Interval:
    x, t = boxes.T
    low, high, _ = np.broadcast_arrays(
        *enclosure(tree, {"x": tuple(x), "t": tuple(t), "u": u or tuple(x)}), x[0]
    )
    return low, high


def _width(limits: Interval) -> np.ndarray:
    return np.fmin(limits[1] - limits[0], NO_LIMIT)
