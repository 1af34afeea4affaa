"""The methods that a config's `solver:` section names. Importing them makes their networks loadable."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.errors import InputError, brief, check_keys, suggest
from lsnn_lightning.imports import describe, import_allowed
from lsnn_lightning.io.config_text import read_value
from lsnn_lightning.io.plain import plain
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.solvers.base import SolverSettings
from lsnn_lightning.solvers.knots.solver import Knots
from lsnn_lightning.solvers.level_sets import plateaus  # noqa: F401  (files of format 1 hold its network)
from lsnn_lightning.solvers.level_sets.solver import LevelSets
from lsnn_lightning.solvers.mesh.solver import Mesh
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots
from lsnn_lightning.training.paper import PaperPlan
from lsnn_lightning.training.paper_settings import PaperSettings
from lsnn_lightning.training.plan import Plan
from lsnn_lightning.training.sampled import SampledPlan
from lsnn_lightning.training.sampled_settings import SampledSettings
from lsnn_lightning.training.settings import TrainingSettings


@dataclass(frozen=True)
class Method:
    """A method as a config names it. `settings` is a dataclass of its keys, with a `check()`.

    One that trains has a `plan`, which gets the law, those settings, a seed and the process group. It is
    called once before anything is written, to refuse what it cannot solve. Of any other method the settings
    are a `BlockSolver`, or leave the choice of one to `default_solver`.
    """

    settings: type
    plan: Callable[[Law, Any, int, ProcessGroup], Plan] | None = None
    scaled: bool = True  # it gets the problem scaled to unit size, unless its settings say `scaled: false`
    centroid_errors: bool = False  # errors are reported at its cells' centroids, as the paper does


METHODS = {
    "adaptive": Method(SolverSettings),
    "knots": Method(Knots),
    "level_sets": Method(LevelSets),
    "trained_knots": Method(TrainedKnots),
    "mesh": Method(Mesh),
    "paper": Method(PaperSettings, PaperPlan, centroid_errors=True),
    "sampled": Method(SampledSettings, SampledPlan),
}
DEFAULT_METHOD = "adaptive"


# Keys whose defaults have changed, with what a run that was saved without them had.
EARLIER = {"scaled": False, "tolerance": None, "residual": "roe", "h": 0.01}


@dataclass(frozen=True)
class Solver:
    """A method with all its settings, and the keys that were `given` for them."""

    name: str
    method: Method
    settings: Any
    given: Mapping[str, Any]

    @property
    def trains(self) -> bool:
        return isinstance(self.settings, TrainingSettings)

    @property
    def on_faces(self) -> bool:
        """Face integrals are always scaled, and their shocks are too thin for centroids to show the error."""
        return getattr(self.settings, "residual", None) == "faces"

    def law(self, problem: Problem, scaling: Scaling | None = None) -> Law:
        """What its plan is given. A run that is resumed passes the `scaling` it began with."""
        scaled = self.method.scaled and (self.on_faces or getattr(self.settings, "scaled", True))
        return problem.law(scaled, scaling, getattr(self.settings, "ranges", None))

    def kept_from(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        """The keys left out here that keep their value in a saved run, whatever the default is now."""
        if not self.trains or saved.get("method") != self.name:
            return {}
        keys = EARLIER.keys() & _keys(self.method) - self.given.keys()
        return {key: saved.get(key, EARLIER[key]) for key in keys}

    def with_keys(self, keys: Mapping[str, Any]) -> "Solver":
        return Solver.from_dict({"method": self.name, **self.given, **keys}) if keys else self

    @classmethod
    def from_dict(cls, given: Any) -> "Solver":
        """The solver of a config's `solver:` section, which may be empty or None."""
        if not isinstance(given, Mapping | None):
            raise InputError(f"solver: expected keys such as `method: paper`, got {brief(given)}")
        keys = plain(given or {})
        name = keys.pop("method", DEFAULT_METHOD)
        if isinstance(name, str) and name not in METHODS:
            import_allowed()
        if not isinstance(name, str) or name not in METHODS:
            raise InputError(f"solver.method: {brief(name)} is not a method. {suggest(name, METHODS)}")
        for key in keys:
            homes = [other for other, method in METHODS.items() if key in _keys(method)]
            if homes and name not in homes:
                raise InputError(f"solver.{key}: belongs to `method: {homes[0]}`, and the method is {name}")
        check_keys("solver", keys, ["method", *_keys(METHODS[name])])
        for field in dataclasses.fields(METHODS[name].settings):
            if field.name in keys and not re.search(r"\b(str|Any)\b", str(field.type)):  # it takes no text
                keys[field.name] = _unquoted(keys[field.name])
        settings = METHODS[name].settings(**keys)
        settings.check()
        return cls(name, METHODS[name], settings, keys)

    def to_dict(self) -> dict[str, Any]:
        """In plain values, with a description in place of a module."""

        def stated(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [stated(item) for item in value]
            return describe(value) if isinstance(value, nn.Module) else value

        settings = {key: stated(getattr(self.settings, key)) for key in _keys(self.method)}
        return {"method": self.name} | settings


def _unquoted(value: Any) -> Any:
    """A value in quotes, as JSON and spreadsheets often write a number, read as it is without them."""
    if isinstance(value, list | tuple):
        return [_unquoted(item) for item in value]
    return read_value(value) if isinstance(value, str) and value.strip() else value


def _keys(method: Method) -> list[str]:
    return [field.name for field in dataclasses.fields(method.settings)]
