"""The first process decides: a plan's choices are compared between processes, and sent if they differ."""

import copy
import dataclasses
from collections.abc import Callable, Sequence

from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.solvers.plan import Accepted, Attempt, CannotAdvanceError, Outcome, Plan, Verdict
from lsnn_lightning.training.checksums import checksum

DECIDED = ("block", "grids", "network", "stopping")  # of an attempt; the rest are functions of these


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
