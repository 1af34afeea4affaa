"""Processes that share a run must be asked the same. The first then decides wherever their plans differ."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from lsnn_lightning.errors import InputError
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.solvers.base import CannotAdvanceError
from lsnn_lightning.training.checksums import checksum
from lsnn_lightning.training.launch import process_group
from lsnn_lightning.training.plan import Accepted, Attempt, Outcome, Plan, Verdict

DECIDED = ("block", "grids", "network", "stopping")  # of an attempt; the rest are functions of these


class SameInput(Callback):
    """Refuses a run whose processes differ in what `describe` gives by key. It goes before all that write."""

    def __init__(self, describe: Callable[[], Mapping[str, Any]]) -> None:
        self.describe = describe

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.world_size == 1:
            return
        first, *others = process_group(trainer).gather(dict(self.describe()))
        for rank, other in enumerate(others, 1):
            for key in first | other:
                if first.get(key) != other.get(key):
                    own = "`devices: 1`" + " and `num_nodes: 1`" * (trainer.num_nodes > 1)
                    raise InputError(
                        f"{key}: differs between processes 0 and {rank}, which share one run. "
                        f"For a run of its own in each process, give the trainer {own}."
                    )


class SharedPlan:
    """Gives every process the first one's attempts, verdicts and state. Alone, it only passes them on.

    Each process runs a `plan` of its own, so that plans can share out their work. Their results may differ,
    as a GPU's sums do from one call to the next. Where they agree, only checksums are sent.
    """

    def __init__(self, make_plan: Callable[[ProcessGroup], Plan], processes: ProcessGroup) -> None:
        self.make_plan, self.processes = make_plan, processes
        self.plan = make_plan(processes)

    def propose(self, accepted: Sequence[Accepted]) -> Attempt | None:
        if self.processes.world == 1:
            return self.plan.propose(accepted)
        try:
            attempt, obstacle = self.plan.propose(accepted), None
        except CannotAdvanceError as error:
            attempt, obstacle = None, (error.failure, error.time)
        decided = {name: getattr(attempt, name) for name in DECIDED} if attempt else {}
        told = self.processes.gather((obstacle, attempt and attempt.block.t_start, checksum(decided)))
        obstacles, starts, sums = zip(*told, strict=True)
        if starts[0] is None and obstacles[0] is None:
            return None
        if attempt is None or None in starts:  # a process with no attempt has no functional to train with
            unexplained = ("the processes disagree on whether the run is over", starts[0])
            raise CannotAdvanceError(*next(filter(None, obstacles), unexplained))
        if len(set(sums)) == 1:
            return attempt
        return dataclasses.replace(attempt, **self.processes.broadcast(decided))

    def review(self, attempt: Attempt, outcome: Outcome) -> Verdict:
        if self.processes.world == 1:
            return self.plan.review(attempt, outcome)
        # Equal steps from an equal start end alike. If not, the shares were of different networks' losses.
        if not self._agree(list(attempt.network.parameters())):
            return Verdict.give_up(
                "the processes' weights drifted apart, as on unlike hardware or under a callback that "
                "changes them, in the block that starts"
            )
        verdict = self.plan.review(attempt, outcome)
        state = self.plan.state_dict()
        if not self._agree((verdict, state)):
            verdict, state = self.processes.broadcast((verdict, state))
            # As in a resumed run, so that nothing is left of what a process made by itself.
            state, self.plan = copy.deepcopy(state), self.make_plan(self.processes)
            self.plan.load_state_dict(state)
        return verdict

    def _agree(self, value: object) -> bool:
        return len(set(self.processes.gather(checksum(value)))) == 1
