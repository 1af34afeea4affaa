"""What a run solves and how: its config, and what must stay the same when it is resumed."""

import json
from dataclasses import dataclass, field
from typing import Any

import yaml

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io import storage
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.runs.folder import RunFolder
from lsnn_lightning.training.methods import Solver

SEEDS = range(2**32)  # those that Lightning's seed_everything takes


@dataclass(frozen=True)
class RunSpec:
    """All that a config says. `trainer` holds the Trainer's arguments, `trainer_config` their text form."""

    problem: Problem
    solver: Solver
    seed: int
    trainer: dict[str, Any]
    trainer_config: dict[str, Any] = field(default_factory=dict)

    def config(self, problem: dict[str, Any], calibrate: dict[str, Any] | None = None) -> str:
        """The config in YAML, with these sections and the solver's defaults filled in."""
        sections = {"problem": problem, **({"calibrate": calibrate} if calibrate else {})}
        sections |= {"solver": self.solver.to_dict(), "trainer": self.trainer_config}
        plain = _plain({"seed_everything": self.seed, **sections})
        return yaml.dump(plain, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1000)

    def check_continues(self, folder: RunFolder) -> dict[str, Any]:
        """Refuse to continue a run of anything else. Only the Trainer and a later `t_end` may differ.

        Gives the solver's keys that this spec leaves out, and that keep the run's values.
        """
        before = folder.identity()
        if before is None:
            return {}
        run, advice = f"the run in {folder.path}", "Put it back, or choose a new folder."
        if self.problem.t_end < (t_end := before["problem"]["t_end"]):
            raise InputError(f"problem.t_end: {run} goes to {t_end!r}, and can only be extended. {advice}")
        if key := self.problem.changed_key(before["problem"]):
            raise InputError(f"{key}: differs from {run}. {advice}")
        # Reading the settings again fills in any that a later release has added.
        saved, kept = Solver.from_dict(before["solver"]), self.solver.kept_from(before["solver"])
        was = _settings(before["seed_everything"], saved.with_keys(saved.kept_from(before["solver"])))
        for key, value in _settings(self.seed, self.solver.with_keys(kept)).items():
            if value != was[key]:
                raise InputError(f"{key}: is {brief(value)}, but {brief(was[key])} in {run}. {advice}")
        return kept

    def save(self, folder: RunFolder) -> None:
        """Write what `check_continues` reads, and a config and tables that repeat the run anywhere."""
        solver, problem = self.solver.to_dict(), self.problem.identity()
        folder.save_identity({"seed_everything": self.seed, "solver": solver, "problem": problem})
        section, tables = self.problem.portable()
        for name, content in tables.items():
            storage.write_atomically(folder.path / name, content)
        storage.write_atomically(folder.config_file, self.config(section).encode())


def check_seed(key: str, seed: object) -> None:
    if type(seed) is not int or seed not in SEEDS:
        raise InputError(f"{key}: must be a whole number from 0 to {SEEDS[-1]}, not {brief(seed)}")


def _settings(seed: int, solver: Solver) -> dict[str, Any]:
    """By key in a config. The method comes first, since the other keys depend on it."""
    return _plain({f"solver.{key}": value for key, value in solver.to_dict().items()}) | {
        "seed_everything": seed
    }


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """With lists for tuples, and Python's numbers for NumPy's."""
    return json.loads(json.dumps(values))


class _Dumper(yaml.SafeDumper):
    """Writes lists of plain values on one line, as people do."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> Any:
        flat = not any(isinstance(item, list | dict) for item in sequence)
        return super().represent_sequence(tag, sequence, flow_style=flat)
