"""Reads `calibrate.unknowns`, and lays them out as one position, in which the limits are 0 and 1."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.experiments import Experiment
from lsnn_lightning.errors import InputError, brief, check_keys, suggest
from lsnn_lightning.functions.formula import number
from lsnn_lightning.functions.parameters import Parameters
from lsnn_lightning.functions.table import Origin, Table
from lsnn_lightning.problem.problem import Problem

KEY = "calibrate.unknowns"
TABLE_KEYS = ("limits", "smoothness", "fixed")


@dataclass(frozen=True)
class Unknown:
    """A number, or the values of a table `of` one variable at its `knots`. `free` indexes those sought."""

    name: str
    lower: float
    upper: float
    guess: np.ndarray
    free: np.ndarray
    of: str | None = None
    knots: np.ndarray | None = None
    smoothness: float = 0.0

    @property
    def logarithmic(self) -> bool:
        return self.of is None and 0 < self.lower * constants.LOGARITHMIC <= self.upper

    def position(self) -> np.ndarray:
        """That of the first guess."""
        scale = np.log if self.logarithmic else np.asarray
        return (scale(self.guess[self.free]) - scale(self.lower)) / (scale(self.upper) - scale(self.lower))

    def values(self, position: Tensor) -> Tensor:
        """All its values, the fixed ones included."""
        if self.logarithmic:
            sought = self.lower * (self.upper / self.lower) ** position
        else:
            sought = self.lower * (1 - position) + self.upper * position
        if self.knots is None:
            return sought
        return torch.from_numpy(self.guess).index_copy(0, torch.from_numpy(self.free), sought)

    def slopes(self, position: Tensor) -> np.ndarray:
        """Of the free values, by their positions."""
        if self.logarithmic:
            return self.values(position).numpy() * np.log(self.upper / self.lower)
        return np.full(len(self.free), self.upper - self.lower)

    def bends(self, position: Tensor) -> Tensor:
        """Residuals whose squares add up to ∫ v″² / ARCH², with both axes scaled to 1."""
        if self.knots is None:
            return position[:0]
        gaps = torch.from_numpy(np.diff(self.knots) / np.ptp(self.knots))
        slopes = self.values(position).diff() / (self.upper - self.lower) / torch.where(gaps > 0, gaps, 1)
        bends = slopes.diff() / ((gaps[1:] + gaps[:-1]) / 2).sqrt()
        return bends[(gaps[1:] > 0) & (gaps[:-1] > 0)] / constants.ARCH  # a jump is free

    def parameter(self, position: Tensor) -> Any:
        """As `Problem` takes it: with tensors if the position needs a gradient."""
        values = self.values(position)
        if self.knots is None or self.of is None:
            return values[0] if values.requires_grad else float(values[0])
        if values.requires_grad:
            return {"of": self.of, "rows": (self.knots, values)}
        rows = zip(self.knots.tolist(), values.tolist(), strict=True)
        text = "".join([f"{self.of},value\n", *(f"{knot!r},{value!r}\n" for knot, value in rows)])
        origin = Origin({"file": f"{self.name}-fitted.csv"}, (self.name, self.name), text.encode())
        key, knots = f"problem.parameters.{self.name}", {self.of: self.knots}
        return Table(key, (self.of,), knots, values.numpy(), origin, extends=self.of == "u")

    def labels(self) -> list[str]:
        if self.knots is None:
            return [self.name]
        labels = row_labels(self.name, self.knots.tolist())
        return [labels[i] for i in self.free]

    def describe(self) -> Any:
        if self.knots is None:
            return [self.lower, self.upper]
        fixed = np.delete(self.knots, self.free).tolist()
        return {"limits": [self.lower, self.upper], "smoothness": self.smoothness, "fixed": fixed}


def row_labels(name: str, knots: list[float]) -> list[str]:
    """As `f(0.5)`, with the digits that tell the rows apart, and `f(0.5-)` and `f(0.5+)` beside a jump."""
    digits = next(n for n in range(6, 18) if len({f"{knot:.{n}g}" for knot in knots}) == len(set(knots)))
    rows = zip([None, *knots], knots, [*knots[1:], None], strict=False)
    return [
        f"{name}({at:.{digits}g}{'-' * (at == after)}{'+' * (at == before)})" for before, at, after in rows
    ]


class Unknowns:
    """All that is fitted, in the order given.

    The search sees them as one *position*: a float64 tensor (count,) in which each one's limits are 0 and 1,
    so that a step means the same for all, whatever their units.
    """

    def __init__(
        self, given: Any, problem: Problem, experiments: Sequence[Experiment], needed: bool = True
    ) -> None:
        given = {} if given is None and not needed else given
        if not isinstance(given, Mapping) or (needed and not given):
            raise InputError(f"{KEY}: expected limits by name, as in {{vmax: [5, 60]}}, got {brief(given)}")
        self.each = tuple(_read(name, entry, problem, experiments) for name, entry in given.items())
        self.labels = [label for unknown in self.each for label in unknown.labels()]
        self.count = len(self.labels)
        self.guess = torch.from_numpy(_joined(unknown.position() for unknown in self.each))
        self.in_table = np.array(
            [unknown.of is not None for unknown in self.each for _ in unknown.free], bool
        )

    def split(self, position: Tensor) -> list[tuple[Unknown, Tensor]]:
        return list(zip(self.each, position.split([len(each.free) for each in self.each]), strict=True))

    def parameters(self, position: Tensor) -> dict[str, Any]:
        return {unknown.name: unknown.parameter(part) for unknown, part in self.split(position)}

    def values(self, position: Tensor) -> np.ndarray:
        """One for each label."""
        return _joined(each.values(part).numpy()[each.free] for each, part in self.split(position))

    def slopes(self, position: Tensor) -> np.ndarray:
        return _joined(unknown.slopes(part) for unknown, part in self.split(position))

    def roughness(self, position: Tensor) -> Tensor:
        """The tables' penalty: at a smoothness of 1, one arch costs as much as one reading a sigma off."""
        parts = [each.bends(part) * each.smoothness for each, part in self.split(position) if each.smoothness]
        return torch.cat([position[:0], *parts])

    def bends(self, position: Tensor) -> Tensor:
        return torch.cat([unknown.bends(part) for unknown, part in self.split(position)])


def _joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *parts])


def _read(name: Any, given: Any, problem: Problem, experiments: Sequence[Experiment]) -> Unknown:
    key, defined = f"{KEY}.{str(name)[:60]}", problem.statement.definitions
    if name not in defined:
        hint = suggest(name, defined) if defined else "Give its first guess there."
        raise InputError(f"{key}: is not among problem.parameters. {hint}")
    if all(each.sets(name) for each in experiments):
        raise InputError(f"{key}: every file sets it among its own `parameters`, so there is nothing to fit")
    if not any(each.problem.uses(name) for each in experiments if not each.sets(name)):
        raise InputError(f"{key}: no formula uses this name, so no measurement can tell its value")
    table, options = defined.tables.get(name), given if isinstance(given, Mapping) else {"limits": given}
    check_keys(key, options, TABLE_KEYS if table else ("limits",))
    limits, timed = options.get("limits"), Parameters(clock=problem.clock)  # a limit may be a date
    if not isinstance(limits, list | tuple | np.ndarray) or len(limits) != 2:
        raise InputError(f"{key}: expected the limits as [least, greatest], got {brief(limits)}")
    lower, upper = (number(key, limit, timed) for limit in limits)
    if not lower < upper:
        raise InputError(f"{key}: the least value, {lower:g}, must be less than the greatest, {upper:g}")
    if table:
        unknown = _table(key, name, lower, upper, table, options, timed)
    elif name in defined.parameters.numbers:
        unknown = Unknown(name, lower, upper, np.array([defined.parameters.numbers[name]]), np.arange(1))
    else:
        raise InputError(f"{key}: is a formula in problem.parameters. An unknown is a number or a table.")
    for label, guess in zip(unknown.labels(), unknown.guess[unknown.free], strict=True):
        if not lower <= guess <= upper:
            raise InputError(
                f"{key}: the limits [{lower:g}, {upper:g}] exclude the first guess, {label} = {guess:g}, "
                "which is in problem.parameters"
            )
    return unknown


def _table(
    key: str, name: str, lower: float, upper: float, table: Table, given: Mapping[str, Any], timed: Parameters
) -> Unknown:
    ((of, axis),) = table.knots.items()
    knots, smoothness = axis.numpy(), number(f"{key}.smoothness", given.get("smoothness", 1))
    if smoothness < 0:
        raise InputError(f"{key}.smoothness: must not be negative, got {smoothness:g}")
    fixed, free = given.get("fixed", []), np.ones(len(knots), bool)
    for place in fixed if isinstance(fixed, list | tuple) else [fixed]:
        there = np.abs(knots - number(f"{key}.fixed", place, timed)) <= 1e-9 * np.ptp(knots)
        if not there.any():
            raise InputError(f"{key}.fixed: the table has no row at {of} = {brief(place)}")
        free &= ~there
    if not free.any():
        raise InputError(f"{key}.fixed: leaves no row to fit")
    return Unknown(
        name, lower, upper, table.values.detach().numpy(), np.flatnonzero(free), of, knots, smoothness
    )
