"""A config's `sweep:` section: which parameters vary and how, and the grid of the values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from lsnn_lightning.errors import InputError, brief, check_keys
from lsnn_lightning.functions.formula import number
from lsnn_lightning.functions.parameters import Parameters
from lsnn_lightning.io.clock import Clock, dated_as_text
from lsnn_lightning.io.plain import plain

KEYS = ("samples", "parameters", "grid")
CELLS = {1: 256, 2: 64, 3: 32}  # along each axis that `grid` leaves out, by dimension
TIMES = {1: 101, 2: 21, 3: 11}
MOST_SAMPLES = 2**30  # all that SciPy's Sobol' sequence has
DRAWN_AT_ONCE = 2**14
FORMS = "[low, high], {log: [low, high]} or {choose: [a, b, ...]}"


@dataclass(frozen=True)
class Spread:
    """How one parameter varies: `uniform` or `log` between two `values`, or `choose` among them."""

    kind: str
    values: tuple[float, ...]

    @classmethod
    def read(cls, key: str, given: Any, clock: Clock | None) -> "Spread":
        kind, values = "uniform", given
        if isinstance(given, Mapping) and len(given) == 1:
            check_keys(key, given, ("log", "choose"))
            ((kind, values),) = given.items()
        if not isinstance(values, list | tuple | range) or not (
            values if kind == "choose" else len(values) == 2
        ):
            raise InputError(f"{key}: expected {FORMS}, got {brief(given)}")
        numbers = tuple(number(key, dated_as_text(value), Parameters(clock=clock)) for value in values)
        if kind != "choose" and not numbers[0] < numbers[1]:
            raise InputError(f"{key}: the first end must be below the second, got {brief(given)}")
        if kind == "log" and numbers[0] <= 0:
            raise InputError(f"{key}: a `log` range must lie above 0, got {brief(given)}")
        return cls(kind, numbers)

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The values below which these shares, from 0 and short of 1, of all draws lie."""
        if self.kind == "choose":
            return np.array(self.values)[(shares * len(self.values)).astype(int)]
        low, high = self.values
        return low * (high / low) ** shares if self.kind == "log" else low + (high - low) * shares

    def stated(self) -> Any:
        return list(self.values) if self.kind == "uniform" else {self.kind: list(self.values)}


@dataclass(frozen=True)
class Design:
    """`grid` counts the times, both ends included, and then the cells along each axis."""

    samples: int
    parameters: dict[str, Spread]
    grid: dict[str, int]

    @classmethod
    def from_dict(cls, given: Any, axes: Sequence[str], clock: Clock | None = None) -> "Design":
        if not isinstance(given, Mapping):
            problem = "missing" if given is None else f"got {brief(given)}"
            raise InputError(f"sweep: {problem}. It has the keys {', '.join(KEYS)}.")
        check_keys("sweep", given := plain(given), KEYS)
        spreads, grid = given.get("parameters"), given.get("grid") or {}
        if not (isinstance(spreads, Mapping) and spreads):
            raise InputError(f"sweep.parameters: expected names, each with {FORMS}, got {brief(spreads)}")
        if not isinstance(grid, Mapping):
            raise InputError(f"sweep.grid: expected counts, as in {{x: 1024, t: 201}}, got {brief(grid)}")
        counts = {"t": TIMES[len(axes)], **dict.fromkeys(axes, CELLS[len(axes)])}
        check_keys("sweep.grid", grid, counts)
        return cls(
            _count("sweep.samples", given.get("samples"), 1),
            # Sorted, since the order in which a config lists them must not change the draws.
            {
                name: Spread.read(f"sweep.parameters.{name}", spreads[name], clock)
                for name in sorted(spreads, key=str)
            },
            {
                name: _count(f"sweep.grid.{name}", grid.get(name, n), 1 + (name == "t"))
                for name, n in counts.items()
            },
        )

    def to_dict(self) -> dict[str, Any]:
        spreads = {name: spread.stated() for name, spread in self.parameters.items()}
        return {"samples": self.samples, "parameters": spreads, "grid": self.grid}

    def draws(self, seed: int) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
        """Some samples at a time. They are the first of a scrambled Sobol' sequence, however many follow."""
        sequence = qmc.Sobol(len(self.parameters), seed=seed)
        for first in range(0, self.samples, DRAWN_AT_ONCE):
            shares = sequence.random(DRAWN_AT_ONCE)[: self.samples - first].T
            values = {name: spread.at(shares[i]) for i, (name, spread) in enumerate(self.parameters.items())}
            yield slice(first, first + shares.shape[1]), values


def _count(key: str, given: Any, least: int) -> int:
    if given is None:
        raise InputError(f"{key}: missing")
    count = number(key, given)
    if count % 1 or not least <= count <= MOST_SAMPLES:
        raise InputError(
            f"{key}: expected a whole number from {least} to {MOST_SAMPLES:,}, got {brief(given)}"
        )
    return int(count)
