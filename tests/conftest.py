"""A problem to vary, and ways to run `lsnn`: here, and in children that need not import torch again."""

import multiprocessing
import os
import socket
from types import SimpleNamespace

import pytest

import lsnn_lightning as lsnn
from lsnn_lightning.cli.process_setup import heavy_imports

# Before torch is imported. The tests' tensors are small, and more threads would only wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")

SHOCK = {"flux": "u**2 / 2", "domain": {"x": [0, 1]}, "t_end": 1, "initial": "where(x < 0.5, 1, 0)"}
PATIENCE = 300  # seconds after which a child counts as hanging
LAUNCHERS = {
    "torchrun": "TORCHELASTIC_RUN_ID=a GROUP_RANK=0 RANK={rank} LOCAL_RANK={rank} "
    "WORLD_SIZE={world} LOCAL_WORLD_SIZE={world}",
    "srun": "SLURM_JOB_NAME=a SLURM_STEP_ID=0 SLURM_NODEID=0 SLURM_PROCID={rank} SLURM_LOCALID={rank} "
    "SLURM_NNODES=1 SLURM_NTASKS={world} SLURM_NTASKS_PER_NODE={world}",
    "srun -n in a shell": "SLURM_JOB_NAME=bash SLURM_STEP_ID=1 SLURM_NODEID=0 SLURM_PROCID={rank} "
    "SLURM_LOCALID={rank} SLURM_NNODES=1 SLURM_NTASKS={world}",
}


def pytest_addoption(parser):
    parser.addoption("--untrained", action="store_true", help="take no steps: every `trained` test must fail")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs a CUDA GPU")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    with heavy_imports():
        return (yield)


@pytest.fixture(autouse=True)
def untrained(request, monkeypatch):
    """Under --untrained a step evaluates the loss, and leaves the weights as they are."""
    if request.config.getoption("--untrained"):
        import torch

        from lsnn_lightning.optim.lbfgs import RestartingLBFGS
        from lsnn_lightning.optim.levenberg import LevenbergMarquardt

        def evaluate(self, closure=lambda: None):
            return getattr(loss := closure(), "loss", loss)

        for kind in (torch.optim.Adam, RestartingLBFGS, LevenbergMarquardt):
            monkeypatch.setattr(kind, "step", evaluate)


@pytest.fixture(scope="session")
def state():
    """Makes a Burgers shock on the unit interval, with any keys replaced."""
    return lambda **keys: lsnn.Problem.from_dict(SHOCK | keys)


@pytest.fixture(scope="session")
def refusal(state):
    """The message with which the shock is refused once some keys are replaced."""

    def message(**keys):
        with pytest.raises(lsnn.InputError) as caught:
            state(**keys).law(scaled=False)
        return str(caught.value)

    return message


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Calls `lsnn` in an empty folder, and gives its status, out and err."""
    from lsnn_lightning.cli import main

    monkeypatch.chdir(tmp_path)

    def call(*words):
        capsys.readouterr()
        try:
            status = main(list(map(str, words)))
        except SystemExit as error:
            status = error.code
        printed = capsys.readouterr()
        return SimpleNamespace(status=status, out=printed.out, err=printed.err)

    return call


@pytest.fixture
def no_reports(monkeypatch):
    """Leaves out errors, pictures and events, which take far longer than a tiny run."""
    monkeypatch.setattr("lsnn_lightning.runs.wiring.monitors", lambda *_, **__: [])


@pytest.fixture
def small_meshes_on_the_device(monkeypatch):
    monkeypatch.setattr("lsnn_lightning.solvers.mesh.constants.DEVICE_VALUES", 0)


@pytest.fixture
def coarse_checks(monkeypatch):
    """A report's errors come from a mesh of a tenth of the usual work, for tests that never read them."""
    from lsnn_lightning.reference.mesh import CHECKING_WORK

    for dim, work in dict(CHECKING_WORK).items():
        monkeypatch.setitem(CHECKING_WORK, dim, work / 10)


@pytest.fixture(autouse=True)
def no_pictures(request, monkeypatch):
    """A run's picture takes longer than most runs here, so only tests marked `pictures` get one."""
    if not request.node.get_closest_marker("pictures"):
        monkeypatch.setattr("lsnn_lightning.reporting.callbacks.Reporter._draw", lambda self: None)
        monkeypatch.setattr("lsnn_lightning.calibration.wiring._draw", lambda *_: None)


@pytest.fixture
def spawn(tmp_path):
    """Calls a function of `children` in `world` processes, set up as a launcher would on the loopback."""
    import children

    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lsnn_lightning.cli.lightning_cli"])
    log, started = tmp_path / "children.log", []

    def call(function, *arguments, world=1, launcher="torchrun"):
        log.write_text("")
        with socket.create_server(("127.0.0.1", 0)) as free:
            meeting = f"MASTER_ADDR=127.0.0.1 MASTER_PORT={free.getsockname()[1]} "
        for rank in range(world):
            variables = meeting + LAUNCHERS[launcher].format(rank=rank, world=world) if world > 1 else ""
            environment = dict(variable.split("=") for variable in variables.split())
            started.append(
                context.Process(target=children.start, args=(log, environment, function, *arguments))
            )
            started[-1].start()
        processes = started[-world:]
        for process in processes:
            process.join(PATIENCE)
        return SimpleNamespace(statuses=[process.exitcode for process in processes], log=log.read_text())

    yield call
    for process in started:
        if process.is_alive():
            process.kill()
