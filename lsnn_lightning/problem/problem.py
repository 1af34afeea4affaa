"""A conservation law and its data, as the user states them."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from lsnn_lightning.autodiff import uncompiled
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.scaling import ParameterRanges, Scaling
from lsnn_lightning.equations.terms import by_field
from lsnn_lightning.errors import InputError, brief, check_keys
from lsnn_lightning.functions.function import widen
from lsnn_lightning.io.clock import Clock
from lsnn_lightning.problem.family import Family
from lsnn_lightning.problem.reading import Reading
from lsnn_lightning.problem.statement import Statement
from lsnn_lightning.problem.unknown import trial_ranges

REQUIRED_KEYS = ("flux", "domain", "t_end", "initial")
OPTIONAL_KEYS = ("boundary", "source", "exact", "parameters", "fields", "diffusion", "storage", "clock")


class Problem:
    """∂t S + div(f − D ∇u) = s for each field u, on a box for 0 < t < t_end, in any consistent units.

    Bad input raises `InputError`. The keys and the data are checked at once. The terms are examined at the
    data's states when the problem's `law` is first needed, which is before a solve does any work.

    With several `fields`, each function is given by field, as in `initial={"h": 1, "q": 0}`, and u below
    stands for all of them.

    A function is a number, a formula, or a callable written for NumPy, torch or single numbers. The flux, the
    diffusion, the storage and the data may also be tables: `{"file": path}`, arrays `(x, u)` or a list of
    rows. Any number in them may be a tensor, and the problem follows it when an optimiser steps it.

    Args:
        flux: f, a function of u, x, y, z, t; a list with one for each axis in 2D and 3D. A callable of one
            argument is given u.
        domain: The ends of each axis, as in `{"x": [0, 1], "y": [0, "2*pi"]}`.
        t_end: The last time.
        initial: u at t = 0, a function of x, y, z; or "unknown", if measurements are to tell.
        boundary: By axis, "periodic" or a pair of ends, each "outflow" (the default), "wall", "unknown",
            a function of x, y, z, t, or `{"flow": q}` with such a function. Without diffusion a given value
            acts only where waves enter.
        source: s, a function of u, x, y, z, t.
        exact: The solution, a function of x, y, z, t. It is used only to report errors.
        parameters: By name, what any formula may use: numbers, formulas, or tables such as
            `{"file": path, "of": "x"}`.
        fields: Their names, as in `["h", "q"]`. If left out there is one, u.
        diffusion: D ≥ 0, a function of u, x, y, z, t.
        storage: S, a function of u, x, y, z that rises with its field. If left out, it is that field.
        clock: The date at which t = 0, and the unit of t, as in `{"start": "2016-03-04 06:00", "unit": "s"}`.
            With it, any time may be a date or a time of day.
    """

    def __init__(
        self,
        flux: Any,
        domain: Any,
        t_end: Any,
        initial: Any,
        boundary: Any = None,
        source: Any = None,
        exact: Any = None,
        parameters: Any = None,
        fields: Any = None,
        diffusion: Any = None,
        storage: Any = None,
        clock: Any = None,
    ) -> None:
        given = (
            flux,
            domain,
            t_end,
            initial,
            boundary,
            source,
            exact,
            parameters,
            fields,
            diffusion,
            storage,
            clock,
        )
        self._reading = Reading(dict(zip(REQUIRED_KEYS + OPTIONAL_KEYS, given, strict=True)))
        self._follows = True  # its tensors, when they are changed in place
        self.axes, self.fields = self._reading.stated.axes, self._reading.stated.fields
        self.dim = len(self.axes)

    @property
    def t_end(self) -> float:
        return self.statement.t_end

    @property
    def clock(self) -> Clock | None:
        return self._reading.stated.clock

    @property
    def lower(self) -> tuple[float, ...]:
        return tuple(lower for lower, _ in self.statement.box[:-1])

    @property
    def upper(self) -> tuple[float, ...]:
        return tuple(upper for _, upper in self.statement.box[:-1])

    @property
    def statement(self) -> Statement:
        """Its keys as functions, in the user's units."""
        return self._present().stated

    @uncompiled
    def _present(self, callables: bool = False) -> Reading:
        if self._follows and self._reading.is_outdated(callables):
            self._reading = Reading(self._reading.stated.varied({}, callables=True), self._reading)
        return self._reading

    def frozen(self) -> "Problem":
        """The problem as it is now, which a run keeps whatever becomes of its tensors."""
        problem = copy.copy(self)
        problem._reading, problem._follows = self._present(callables=True), False
        return problem

    @classmethod
    def from_dict(cls, given: Any) -> "Problem":
        """The problem of a config's `problem:` section."""
        if not isinstance(given, Mapping):
            raise InputError(f"problem: expected the keys {', '.join(REQUIRED_KEYS)}, got {brief(given)}")
        check_keys("problem", given, REQUIRED_KEYS + OPTIONAL_KEYS)
        for key in REQUIRED_KEYS:
            if given.get(key) is None:
                raise InputError(f"problem.{key}: missing. A problem needs {', '.join(REQUIRED_KEYS)}.")
        return cls(**given)

    def with_parameters(self, values: Mapping[str, Any]) -> "Problem":
        """The same problem at other values of some parameters. What does not use them is not read again."""
        reading, problem = self._present(), copy.copy(self)
        check_keys("problem.parameters", values, reading.stated.definitions)
        problem._reading, problem._follows = Reading(reading.stated.varied(values), reading), True
        return problem

    @property
    def unknown_keys(self) -> list[str]:
        """The keys whose data are `unknown`, such as `problem.initial`."""
        return self.statement.unknown_keys()

    def refuse_unknown(self, advice: str) -> None:
        if keys := self.unknown_keys:
            raise InputError(f"{keys[0]}: is unknown, so the law alone has no single solution. {advice}")

    def with_readings(self, ranges: Mapping[str, tuple[float, float]]) -> "Problem":
        """The same problem, given the least and the greatest reading of some fields, or of none.

        Its law takes its units from those ranges as from data, and is checked over them. Noise takes readings
        past the states that a law allows, as below a depth of 0, so they are narrowed until it holds.
        """
        if not (ranges or self.unknown_keys):
            return self
        reading, problem, faults = self._present(), copy.copy(self), []
        keys = reading.stated.varied({})
        unread = [name for name in reading.unread if name not in ranges]
        read = {name: (float(low), float(high)) for name, (low, high) in ranges.items()}
        for trial in trial_ranges({**reading.stated.measured, **read}, unread, len(self.fields) > 1):
            try:
                problem._reading = Reading(keys | {"measured": trial}, reading)
                problem.law(scaled=True)
            except InputError as error:
                faults.append(error)
            else:
                return problem
        if not unread:
            raise faults[0]
        raise InputError(
            f"{reading.stated.initial_key(unread[0])}: nothing tells the size of {unread[0]}, and the law "
            f"fails at a guess. Give its rough range, as in {{unknown: [10, 20]}}. {faults[0]}"
        )

    def to_dict(self) -> dict[str, Any]:
        """A config's `problem:` section in plain JSON types. A callable appears as `{"callable": name}`."""
        return self.statement.section(lambda function: function.describe())

    def portable(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        """A `problem:` section with relative paths to its tables, and those files' contents by path."""
        return self.statement.portable()

    def identity(self) -> dict[str, Any]:
        """What a run keeps, in plain JSON types, to tell whether it is resumed with the same problem."""
        expected, stated = self._present().analysis.spans, self.statement
        states = [end for span in expected.values() for end in span]
        identity = {"t_end": self.t_end, "states": states, "keys": stated.fingerprints(self.t_end, states)}
        parameters = stated.definitions.fingerprints(self.t_end)
        return identity | ({"parameters": parameters} if parameters else {})

    def changed_key(self, identity: Mapping[str, Any]) -> str | None:
        """The first key, such as `problem.initial`, that differs from an `identity`; `t_end` may.

        A parameter is named if it has changed, but counts only through the keys that use it.
        """
        if len(identity["states"]) != 2 * len(self.fields):
            return "problem.fields"
        before, now = identity["keys"], self.statement.fingerprints(identity["t_end"], identity["states"])
        key = next((key for key in {**now, **before} if now.get(key) != before.get(key)), None)
        before, now = (
            identity.get("parameters", {}),
            self.statement.definitions.fingerprints(identity["t_end"]),
        )
        changed = [name for name in now if before.get(name, now[name]) != now[name]]
        return changed[0] if key and len(changed) == 1 else key

    def uses(self, parameter: str) -> bool:
        """Whether any formula names this parameter."""
        return parameter in self.statement.definitions.parameters.named

    @property
    def has_exact(self) -> bool:
        return bool(self.statement.exact)

    def exact_values(self, z: Tensor) -> Tensor:
        """The exact solution (...), or (..., fields), at points z (..., d+1), in the user's units."""
        if not self.has_exact:
            raise ValueError("the problem has no exact solution")
        return by_field([exact(*widen(z).unbind(-1)) for exact in self.statement.exact.values()]).to(z)

    def law(self, scaled: bool, scaling: Scaling | None = None, ranges: ParameterRanges | None = None) -> Law:
        """What solvers see: of unit size if `scaled`, else in the user's units.

        A run that is extended to a later `t_end` passes the `scaling` it began with. With `ranges` of some
        parameters, the law is that of all their values at once. Each law is made once, so that what one
        solver or report finds out about it serves the next.
        """
        reading, key = self._present(), repr((scaled, scaling, ranges))
        if key not in reading.laws:
            analysis = Family(reading.stated, ranges) if ranges else reading.analysis
            reading.laws[key] = analysis.law(scaled, scaling, ranges)
        return reading.laws[key]


def check_problem(given: object) -> None:
    if not isinstance(given, Problem):
        raise InputError(f"problem: expected a Problem, got {brief(given)}")
