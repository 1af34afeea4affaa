"""The methods that a config's `solver:` section names. Importing them makes their networks loadable."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError, brief, check_keys, suggest
from lsnn_lightning.network.imports import describe
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.solvers.adaptive import AdaptiveSettings
from lsnn_lightning.solvers.knots.plan import KnotPlan
from lsnn_lightning.solvers.level_sets import plateaus  # noqa: F401  (files of format 1 hold its network)
from lsnn_lightning.solvers.level_sets.plan import LevelPlan
from lsnn_lightning.solvers.plan import Plan
from lsnn_lightning.training.paper import PaperPlan
from lsnn_lightning.training.paper_settings import PaperSettings


@dataclass(frozen=True)
class Method:
    """A solver as a config names it. `settings` is a dataclass of its keys, with a `check()`.

    `plan` gets the law, those settings, a seed and the process group. It is called once before anything is
    written, to refuse what it cannot solve.
    """

    settings: type
    plan: Callable[[Law, Any, int, ProcessGroup], Plan]
    scaled: bool  # it works on the problem scaled to unit size
    centroid_errors: bool = False  # errors are reported at its cells' centroids, as the paper does
    variant: Callable[[Any], "Method | None"] = lambda settings: None  # takes its place under some settings


def _adaptive(law: Law, settings: AdaptiveSettings, seed: int, processes: ProcessGroup) -> Plan:
    return (KnotPlan if law.dim == 1 else LevelPlan)(law, settings, seed, processes)


# Faces work in any units, and their shocks are too thin for centroids to show the error.
ON_FACES = Method(PaperSettings, PaperPlan, scaled=True)
METHODS = {
    "adaptive": Method(AdaptiveSettings, _adaptive, scaled=True),
    "paper": Method(
        PaperSettings,
        PaperPlan,
        scaled=False,
        centroid_errors=True,
        variant=lambda settings: ON_FACES if settings.residual == "faces" else None,
    ),
}
DEFAULT_METHOD = "adaptive"


@dataclass(frozen=True)
class Solver:
    """A method with all its settings."""

    name: str
    method: Method
    settings: Any

    @classmethod
    def from_dict(cls, given: Any) -> "Solver":
        """The solver of a config's `solver:` section, which may be empty or None."""
        if not isinstance(given, Mapping | None):
            raise InputError(f"solver: expected keys such as `method: paper`, got {brief(given)}")
        keys = dict(given or {})
        name = keys.pop("method", DEFAULT_METHOD)
        if not isinstance(name, str) or name not in METHODS:
            raise InputError(f"solver.method: {brief(name)} is not a method. {suggest(name, METHODS)}")
        for key in keys:
            homes = [other for other, method in METHODS.items() if key in _keys(method)]
            if homes and name not in homes:
                raise InputError(f"solver.{key}: belongs to `method: {homes[0]}`, and the method is {name}")
        check_keys("solver", keys, ["method", *_keys(METHODS[name])])
        settings = METHODS[name].settings(**keys)
        settings.check()
        return cls(name, METHODS[name].variant(settings) or METHODS[name], settings)

    def to_dict(self) -> dict[str, Any]:
        """In plain values, with a description in place of a module."""
        keys = dataclasses.asdict(self.settings).items()
        return {"method": self.name} | {
            key: describe(v) if isinstance(v, nn.Module) else v for key, v in keys
        }


def _keys(method: Method) -> list[str]:
    return [field.name for field in dataclasses.fields(method.settings)]
