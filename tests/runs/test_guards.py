"""No command replaces a file unasked, or a run's own at all, and a run writes only inside its folder."""

import json
import shutil
from pathlib import Path

import pytest
import yaml
from samples import PAPER, SHOCK, contents, write_config

import lsnn_lightning as lsnn
from lsnn_lightning.cli import main
from lsnn_lightning.reporting import figures

pytestmark = pytest.mark.usefixtures("no_reports")

PROFILE = "x,u\n-1,1\n1,0\n"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    (folder / "profile.csv").write_text(PROFILE)
    config = write_config(
        folder / "a.yaml", PAPER | {"steps": 1}, SHOCK | {"initial": {"file": "profile.csv"}}
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lsnn_lightning.runs.wiring.monitors", lambda *_, **__: [])
        assert main(["fit", "-c", str(config), "--out", str(folder / "run")]) == 0
    return folder


@pytest.fixture(autouse=True)
def received(made, cli):
    """A finished `run`, its table, and a folder of the user's own."""
    shutil.copytree(made, ".", dirs_exist_ok=True)
    Path("mine").mkdir()
    for name in ("profile.csv", "solution.png", "metrics.csv", "best.ckpt", "block-00009.pt"):
        Path("mine", name).write_text("mine")


@pytest.fixture
def no_drawing(monkeypatch):
    for name in ("overview", "breaking_lines"):
        monkeypatch.setattr(figures, name, lambda *_: figures.canvas(1, 1))


def refused(cli, words, message):
    before, result = contents(Path()), cli(*words.split())
    return result.status == 2 and message in result.err and contents(Path()) == before


def test_an_export_replaces_a_file_only_when_told_to(cli):
    assert refused(cli, "export run profile.csv", "profile.csv: exists already")
    Path("mine").rename("u_vtr")
    assert refused(cli, "export run u.pvd", "u_vtr: exists already")
    for name in ("profile.csv", "run/u.csv", "run/u.csv"):
        assert cli("export", "run", name, "--points", 2, "--levels", 1, "--overwrite").status == 0
        assert Path(name).read_text().startswith("t,x,u\n")


@pytest.mark.parametrize(
    "target", ["run/inputs/profile.csv", "other/inputs/profile.csv", "link/profile.csv", "link.csv"]
)
def test_an_export_never_replaces_a_file_of_any_run(cli, target):
    shutil.copytree("run", "other")
    Path("link").symlink_to("run/inputs")
    Path("link.csv").symlink_to("run/inputs/profile.csv")
    assert refused(cli, f"export run {target} --overwrite", "is among a run's own files")


def test_an_export_never_replaces_the_solution_that_it_reads(cli):
    lsnn.load("run").save("u.npz")
    assert refused(cli, "export u.npz u.npz --overwrite", "is the solution that is being exported")


@pytest.mark.usefixtures("no_drawing")
def test_pictures_are_drawn_again_only_in_their_own_folder_or_when_told_to(cli):
    assert refused(cli, "plot run --out mine", "solution.png: exists already")
    assert refused(cli, "plot run --out run --overwrite", "is among a run's own files")
    for options in ([], [], ["--out", "mine", "--overwrite"]):
        assert cli("plot", "run", "--frames", 0, *options).status == 0
    assert Path("mine/solution.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["inputs", "tensorboard", "checkpoints/lightning", "pictures"])
def test_a_link_out_of_a_received_folder_is_refused(cli, name):
    shutil.rmtree(Path("run", name), ignore_errors=True)
    Path("run", name).symlink_to(Path("mine").resolve())
    words = "plot run" if name == "pictures" else "fit -c a.yaml --out run --resume"
    assert refused(cli, words, f"run/{name}: is a link that leads out")


def test_a_link_in_the_place_of_a_partial_file_is_not_written_through(cli):
    Path("run/.config.partial.yaml").symlink_to("../mine/metrics.csv")
    assert cli("fit", "--out", "run", "--resume").status == 0
    assert Path("mine/metrics.csv").read_text() == "mine"


CHECKPOINT = {"dirpath": "mine", "filename": "best", "enable_version_counter": False}
SAVER = {"class_path": "TorchCheckpointIO"}


@pytest.mark.parametrize(
    "trainer",
    [
        {
            "logger": {
                "class_path": "CSVLogger",
                "init_args": {"save_dir": ".", "name": "", "version": "mine"},
            }
        },
        {"profiler": {"class_path": "SimpleProfiler", "init_args": {"dirpath": "mine", "filename": "p"}}},
        {"callbacks": [{"class_path": "ModelCheckpoint", "init_args": CHECKPOINT}]},
        {"callbacks": {"class_path": "ModelCheckpoint", "init_args": {"filename": "../../../mine/best"}}},
        {"callbacks": json.dumps([{"class_path": "ModelCheckpoint", "dict_kwargs": CHECKPOINT}])},
        {"strategy": {"class_path": "SingleDeviceStrategy", "init_args": {"checkpoint_io": SAVER}}},
    ],
)
@pytest.mark.parametrize("words", ["--out run --resume --problem.t_end 0.8", "-c run/config.yaml --out run2"])
def test_a_run_s_own_config_never_says_where_to_write(cli, trainer, words):
    def outside():
        return {path: data for path, data in contents(Path()).items() if path.parts[0][:3] != "run"}

    config, before = yaml.safe_load(Path("run/config.yaml").read_text()), outside()
    Path("run/config.yaml").write_text(yaml.safe_dump(config | {"trainer": trainer}))
    result = cli("fit", *words.split())
    assert result.status == 0 and result.err.startswith(f"lsnn: warning: trainer.{next(iter(trainer))}: ")
    assert outside() == before
    assert len(list(Path().glob("run*/checkpoints/lightning/*.ckpt"))) == ("callbacks" in trainer)


def test_the_caller_says_where_to_write_and_other_callbacks_are_taken_over(cli):
    stop = {
        "class_path": "EarlyStopping",
        "init_args": {"monitor": "work/t_end", "divergence_threshold": 0.9},
    }
    logger = ["--trainer.logger", "{class_path: CSVLogger, init_args: {save_dir: csv}}"]
    resume = ["fit", "--out", "run", "--resume", *logger]
    assert cli(*resume, "--trainer.callbacks", json.dumps([stop])).status == 0
    result = cli(*resume, "--problem.t_end", 2)
    assert result.status == 1 and "solved up to t = 1;" in result.err and "warning" not in result.err
    assert Path("csv/lightning_logs/version_1/metrics.csv").exists()
