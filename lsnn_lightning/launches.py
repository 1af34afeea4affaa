"""The processes that `torchrun` or `srun` has started, read from their variables."""

import os

SPECIAL_STEPS = 0xFFFFFFF0  # step numbers from here on are SLURM's own, such as the shell of `salloc`


def launched() -> tuple[int, int] | None:
    """The most processes on a node and the nodes, if torchrun or srun has started several."""
    if under_torchrun():
        world = int(os.environ["WORLD_SIZE"])
        nodes = world // int(os.environ.get("LOCAL_WORLD_SIZE", world))
    elif tasks := srun_tasks():
        world, nodes = tasks
    else:
        return None
    return (-(-world // nodes), nodes) if world > 1 else None


def launched_rank() -> int:
    """This process's number among those that are `launched`."""
    return int(os.environ["RANK" if under_torchrun() else "SLURM_PROCID"])


def under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def srun_tasks() -> tuple[int, int] | None:
    """All tasks and their nodes, if this process is one of them. The job's name plays no part."""
    step = os.environ.get("SLURM_STEP_ID", "")  # srun sets it; sbatch alone does not
    if not step.isdecimal() or int(step) >= SPECIAL_STEPS:
        return None
    # Under `srun --pty bash` a command is typed in one task alone. Other tasks never have a terminal.
    if "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, range(3))):
        return None
    return int(of_step("NUM_TASKS", "NTASKS") or 1), int(of_step("NUM_NODES", "NNODES") or 1)


def of_step(name: str, of_job: str) -> str | None:
    return os.environ.get(f"SLURM_STEP_{name}") or os.environ.get(f"SLURM_{of_job}")
