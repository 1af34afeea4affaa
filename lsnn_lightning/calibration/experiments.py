"""The `parameters` that a file of readings has of its own, and so the problem that is solved for it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from lsnn_lightning.errors import InputError, brief, check_keys
from lsnn_lightning.functions.function import Function
from lsnn_lightning.problem.problem import Problem


@dataclass(frozen=True)
class Experiment:
    """The `problem` at the first guess, with the parameters `own` replaced.

    `own` has a fingerprint of each by its name. Files whose experiments are equal share their solves.
    """

    problem: Problem = field(compare=False)
    own: tuple[tuple[str, str], ...] = ()

    @classmethod
    def read(cls, key: str, given: Any, problem: Problem) -> "Experiment":
        if not isinstance(given, Mapping | None):
            raise InputError(f"{key}: expected values by name, as in {{rate: 2}}, got {brief(given)}")
        if not given:
            return cls(problem)
        if not problem.statement.definitions:
            raise InputError(f"{key}: replaces some of problem.parameters, and the problem has none")
        check_keys(key, given, problem.statement.definitions)
        try:
            problem = problem.with_parameters(given)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        prints = problem.statement.definitions.fingerprints(problem.t_end)
        return cls(problem, tuple((name, prints[f"problem.parameters.{name}"]) for name in sorted(given)))

    def sets(self, name: str) -> bool:
        return name in dict(self.own)

    def shared(self, unknowns: Mapping[str, Any]) -> dict[str, Any]:
        """The values of those unknowns that it does not set itself."""
        return {name: value for name, value in unknowns.items() if not self.sets(name)}

    def describe(self, table: Callable[[Function], Any] = lambda each: each.describe()) -> dict[str, Any]:
        """Its own parameters as a config states them, with each table as `table` gives it."""
        definitions = self.problem.statement.definitions
        own = [each for name, each in definitions.tables.items() if self.sets(name)]
        stated = definitions.describe(lambda each: table(each) if each in own else {})
        return {name: value for name, value in stated.items() if self.sets(name)}

    @property
    def label(self) -> str:
        """As `rate = 2`. It is empty for the problem as it is stated."""
        return ", ".join(
            f"{name} = {value:g}" if isinstance(value, float) else f"own {name}"
            for name, value in self.describe().items()
        )
