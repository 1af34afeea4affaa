"""One run on the tasks that `srun` has started."""

import os

from lightning.pytorch.plugins.environments import SLURMEnvironment

from lsnn_lightning.errors import InputError
from lsnn_lightning.launches import of_step, srun_tasks

PORTS = range(15_000, 32_000)  # from Lightning's first, and below those that Linux hands out by itself
JOB_STRIDE = 6493  # 0.382 of them, the golden section, keeps the steps of neighbouring jobs far apart


def under_slurm() -> bool:
    return "SLURM_NTASKS" in os.environ or srun_tasks() is not None


def check_spread() -> None:
    """Tasks that share a run must be equally many on each node."""
    tasks, nodes = srun_tasks() or (1, 1)
    spread = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")  # such as 4(x2) or 3,1
    if tasks % nodes or len({count.partition("(")[0] for count in spread.split(",")}) > 1:
        raise InputError(
            f"trainer.devices: {tasks} tasks lie unevenly on {nodes} nodes; give srun --ntasks-per-node"
        )


class SrunEnvironment(SLURMEnvironment):
    """Lightning's, but for the step at hand however it was asked for, and without requeueing.

    Lightning's own reads the whole job's variables, refuses a plain `srun -n`, and gives all steps of a job
    one port. A requeued job would restore Lightning's checkpoints, not the run's.
    """

    def __init__(self) -> None:
        super().__init__(auto_requeue=False)

    @property
    def main_address(self) -> str:
        first = self.resolve_root_node_address(of_step("NODELIST", "NODELIST") or "127.0.0.1")
        return os.environ.setdefault("MASTER_ADDR", first)

    @property
    def main_port(self) -> int:
        """Lightning's goes by the job alone, so that two steps on one node would meet each other."""
        job, step = (int(os.environ.get(f"SLURM_{name}_ID", 0)) for name in ("JOB", "STEP"))
        return int(os.environ.get("MASTER_PORT", PORTS[(job * JOB_STRIDE + step) % len(PORTS)]))

    def world_size(self) -> int:
        return int(of_step("NUM_TASKS", "NTASKS") or 1)

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """They were compared with the step's as the Trainer was built. The job's may be larger."""

    @staticmethod
    def _validate_srun_variables() -> None:
        """Lightning insists on --ntasks-per-node, which follows from the tasks and the nodes."""
