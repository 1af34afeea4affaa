"""Plans whose choices differ between processes, as they would on GPUs, and the runs that the tests make."""

from dataclasses import replace

import torch
from lightning.pytorch import Callback
from samples import PAPER, QUIET, SHOCK, values, weights

import lsnn_lightning as lsnn
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.runs import wiring
from lsnn_lightning.solvers.base import CannotAdvanceError
from lsnn_lightning.training.methods import METHODS
from lsnn_lightning.training.paper import PaperPlan
from lsnn_lightning.training.plan import Stopping, Verdict


class NoisyPlan(PaperPlan):
    """With `noise` 0 it is the first process's. Any other changes its network, mesh, verdict and state."""

    def __init__(self, law, settings, seed, noise):
        super().__init__(law, settings, seed)
        self.noise, self.memory = noise, 0

    def propose(self, accepted):
        if (attempt := super().propose(accepted)) is None:
            return None
        torch.manual_seed(self.memory)
        network = ReLUNetwork(2, [5 + self.memory % 3 + self.noise]).to(self.dtype)
        (grid,) = attempt.grids
        grid = Grid.uniform(grid.lower, grid.upper, (9 + self.noise, 3))
        return replace(attempt, network=network, grids=(grid,), stopping=Stopping(4 + self.noise))

    def review(self, attempt, outcome):
        self.memory += 1 + self.noise
        if (self.memory == 2) != bool(self.noise):
            return Verdict.again()
        self.finished += 1
        return Verdict.accept(attempt, outcome, estimate=float(self.noise))

    def state_dict(self):
        return super().state_dict() | {"memory": self.memory}

    def load_state_dict(self, state):
        super().load_state_dict(state)
        self.memory = state["memory"]


class StuckPlan(PaperPlan):
    def propose(self, accepted):
        if accepted and torch.distributed.get_rank():
            raise CannotAdvanceError("it is stuck", 0.2)
        return super().propose(accepted)


class Drift(Callback):
    def on_train_batch_start(self, trainer, pl_module, *_):
        if trainer.current_epoch == 1 and trainer.global_rank == 1:
            next(pl_module.network.parameters()).data += 1e-4


def solve(plan, solver=PAPER, problem=SHOCK, callbacks=(), max_steps=-1, **options):
    """Under a method whose plans are made by `plan`. A stopped run gives its message too."""
    name = solver["method"]
    METHODS["changed"] = replace(METHODS[name], plan=plan)
    trainer, message = QUIET | {"callbacks": list(callbacks), "max_steps": max_steps}, ""
    try:
        solution = lsnn.solve(
            lsnn.Problem(**problem), solver=solver | {"method": "changed"}, trainer=trainer, **options
        )
    except lsnn.RunStoppedError as error:
        solution, message = error.solution, str(error)
    finally:
        del METHODS["changed"]
    return {"weights": weights(solution), "values": values(solution), "message": message}


def noisy(law, settings, seed, processes):
    return NoisyPlan(law, settings, seed, processes.rank)


def calm(law, settings, seed, processes):
    return NoisyPlan(law, settings, seed, 0)


def all_runs(folder):
    """Saves what this process ends with in each case."""
    wiring.monitors = lambda *_, **__: []
    lm, sent, broadcast = PAPER | {"optimizer": "lm"}, [], ProcessGroup.broadcast
    ProcessGroup.broadcast = lambda *given: sent.append(1) or broadcast(*given)
    ends = {"calm": solve(calm, lm), "sent when calm": len(sent), "noisy": solve(noisy, lm)}
    ends["stopped"] = solve(noisy, lm, out=folder / "run", max_steps=10)
    ends["resumed"] = solve(noisy, lm, out=folder / "run", resume=True)
    ends["stuck"] = solve(lambda law, settings, seed, _: StuckPlan(law, settings, seed))
    ends["drift"] = solve(calm, callbacks=[Drift()])
    torch.save(ends, folder / f"{torch.distributed.get_rank()}.pt")
