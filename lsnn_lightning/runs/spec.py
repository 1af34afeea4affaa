"""What a run solves and how: its config, and what must stay the same when it is resumed."""

import json
from dataclasses import dataclass, field
from typing import Any

import yaml

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.functions.function import digest
from lsnn_lightning.io import storage
from lsnn_lightning.io.layout import START_FILE
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.runs.folder import RunFolder
from lsnn_lightning.runs.places import without_folders
from lsnn_lightning.training.methods import Solver
from lsnn_lightning.training.starts.saved import solution_file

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
        return self._yaml(problem, calibrate, self.solver.to_dict(), self.trainer_config)

    def saved_config(self, problem: dict[str, Any], calibrate: dict[str, Any] | None = None) -> bytes:
        """The same for a run's folder, which tells of no other."""
        trainer = without_folders(self.trainer_config)
        return self._yaml(problem, calibrate, portable(self.solver), trainer).encode()

    def by_key(self) -> dict[str, Any]:
        """What the processes of one run must have in common, in plain values."""
        settings = _settings(self.seed, self.solver)
        if start := self._start():
            settings["solver.start"] = digest(start)
        return {"problem.t_end": self.problem.t_end, **self.problem.identity()["keys"], **settings}

    def check_continues(self, folder: RunFolder) -> dict[str, Any]:
        """Refuse to continue a run of anything else. Only the Trainer and `t_end` may differ.

        `t_end` cannot fall below the one for which the last finished block was made.
        Gives the solver's keys that this spec leaves out, and that keep the run's values.
        """
        before = folder.identity()
        if before is None:
            return {}
        run, advice = f"the run in {folder.path}", "Put it back, or choose a new folder."
        stated = before["problem"]
        if self.problem.t_end < stated["t_end"] and (solved := folder.solved_problem()):
            stated = solved
            if self.problem.t_end < (t_end := solved["t_end"]):
                raise InputError(
                    f"problem.t_end: {run} goes to {t_end!r}, and can only be extended. {advice}"
                )
        if key := self.problem.changed_key(stated):
            raise InputError(f"{key}: differs from {run}. {advice}")
        # Reading the settings again fills in any that a later release has added.
        saved, kept = Solver.from_dict(before["solver"]), self.solver.kept_from(before["solver"])
        was = _settings(before["seed_everything"], saved.with_keys(saved.kept_from(before["solver"])))
        now = _settings(self.seed, self.solver.with_keys(kept))
        if "start" in before and (start := self._start()):  # the weights count, wherever they lie now
            if digest(start) != before["start"]:
                raise InputError(f"solver.start: its weights differ from those that began {run}. {advice}")
            del now["solver.start"]
        for key, value in now.items():
            if value != was[key]:
                raise InputError(f"{key}: is {brief(value)}, but {brief(was[key])} in {run}. {advice}")
        return kept

    def save(self, folder: RunFolder) -> None:
        """Write what `check_continues` reads, and a config and inputs that repeat the run anywhere."""
        (section, inputs), start = self.problem.portable(), self._start()
        identity = {"seed_everything": self.seed, "solver": portable(self.solver)}
        if start:
            identity["start"], inputs[START_FILE] = digest(start), start
        folder.save_identity(identity | {"problem": self.problem.identity()})
        for name, content in inputs.items():
            storage.write_atomically(folder.path / name, content)
        storage.write_atomically(folder.config_file, self.saved_config(section))

    def _start(self) -> bytes:
        """The file of the solution that training starts from, if it does."""
        start = getattr(self.solver.settings, "start", None)
        return solution_file(start["run"]).read_bytes() if isinstance(start, dict) else b""

    def _yaml(self, *sections: dict[str, Any] | None) -> str:
        named = zip(("problem", "calibrate", "solver", "trainer"), sections, strict=True)
        return as_yaml({"seed_everything": self.seed} | {name: s for name, s in named if s is not None})


def as_yaml(config: dict[str, Any]) -> str:
    return yaml.dump(_plain(config), Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1000)


def portable(solver: Solver) -> dict[str, Any]:
    """Its section as a run's files have it, with the folder's own copy in place of a run to start from."""
    section = solver.to_dict()
    return section | {"start": {"file": START_FILE}} if isinstance(section.get("start"), dict) else section


def check_seed(key: str, seed: object) -> None:
    if type(seed) is not int or seed not in SEEDS:
        raise InputError(f"{key}: must be a whole number from 0 to {SEEDS[-1]}, not {brief(seed)}")


def _settings(seed: int, solver: Solver) -> dict[str, Any]:
    """By key in a config. The method comes first, since the other keys depend on it."""
    keys = {f"solver.{key}": value for key, value in solver.to_dict().items()}
    return _plain(keys) | {"seed_everything": seed}


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """With lists for tuples, and Python's numbers for NumPy's."""
    return json.loads(json.dumps(values))


class _Dumper(yaml.SafeDumper):
    """Writes lists of plain values on one line, as people do."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> Any:
        flat = not any(isinstance(item, list | dict) for item in sequence)
        return super().represent_sequence(tag, sequence, flow_style=flat)
