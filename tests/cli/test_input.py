"""What `lsnn` says to input that it cannot use, and how it reads the rest."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from samples import SHOCK, write_config

import lsnn_lightning as lsnn

pytestmark = pytest.mark.usefixtures("no_reports")

BAD_OPTIONS = {
    "--problem.tend 1": "problem.tend: unknown key. Did you mean 't_end'?",
    "--problem.t_end": "--problem.t_end: needs a value",
    "--problem.domain.x [2,1]": "problem.domain.x: ",
    "--problem.initial -cos(q)": "problem.initial: unknown name 'q'",
    "--problem.initial log(x)": "problem.initial: ",
    "--problem.initial.file absent.csv": "problem.initial: ",
    "--problm.t_end 1": "--problm.t_end: unknown option. Did you mean 'problem'?",
    "--solver.step 3": "solver.step: unknown key. Did you mean 'steps'?",
    "--solver.method papr": "solver.method: 'papr' is not a method. Did you mean 'paper'?",
    "--solver.h 1e-9": "solver.h: ",
    "--seed_everything -1": "seed_everything: must be a whole number",
    "--seed_everything one": "seed_everything: must be a whole number",
    "--trainer 3": "trainer: expected keys",
    "--trainer '{devics: 2}'": "trainer.devics: unknown key. Did you mean 'devices'?",
    "--trainer.device 2": "trainer.device: unknown key. Did you mean 'devices'?",
    "--trainer.devices two": "trainer.devices: ",
    "--trainer.devices 5000": "trainer.devices: at most",
    "--trainer.num_nodes 2": "trainer.num_nodes: several nodes need a launcher",
    "--trainer.accelerator abacus": "trainer.accelerator: ",
    "--trainer.strategy ddp_spawn": "trainer.strategy: several devices need `ddp`",
    "--trainer.precision 16-true": "trainer.precision: residuals are lost",
    "--trainer.max_time 5": "trainer.max_time: ",
    "--trainer.max_steps many": "trainer.max_steps: expected int, got 'many'",
    "--trainer.callbacks Absent": "trainer.callbacks: expected a class",
    "--trainer.logger CSVLogger": "trainer.logger: cannot build 'CSVLogger': the following arguments are",
    "--trainer.plugins mine.Cluster": "trainer.plugins: mine.Cluster is not on the allow-list",
    "--trainer '{callbacks: {class_path: Timer, init_args: {a: 2}}}'": "trainer.callbacks: cannot build",
    "--trainer.callbacks Timer --trainer.callbacks.interval day": "trainer: cannot build a class: Unsup",
    "--allow_import ../up": "--allow_import: expected a module's name",
    "--config absent.yaml": "absent.yaml: no such file",
    "other.yaml": "other.yaml: not an option",
    "--out shock.yaml": "out: cannot make the folder",
    "--out .": "out: . is not empty",
}


@pytest.fixture
def config(tmp_path):
    return write_config(tmp_path / "shock.yaml")


@pytest.mark.parametrize(("options", "message"), BAD_OPTIONS.items(), ids=list(BAD_OPTIONS))
def test_bad_input_gets_one_line_that_names_the_key_and_nothing_is_written(cli, config, options, message):
    result = cli("fit", "--config", config, *shlex.split(options))
    assert (result.status, result.out) == (2, "")
    assert result.err.startswith(f"lsnn: error: {message}")
    assert result.err.count("\n") == 1 and len(result.err) < 400
    assert list(Path().iterdir()) == [Path(config.name)]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit", "problem: missing"),
        ("fit --config typo.yaml", "trainr: unknown key. Did you mean 'trainer'?"),
        ("fit --resume --out absent", "absent/config.yaml: no such file"),
        ("examples burger_shock", "burger_shock: no such example. Did you mean 'burgers_shock'?"),
        ("plot absent", "absent: no such folder"),
        ("plot typo.yaml", "typo.yaml: expected a run's folder"),
        ("export . u.csv", ". holds no finished block"),
        ("export typo.yaml u.csv", "typo.yaml is damaged, or is not a saved solution"),
    ],
)
def test_bad_commands(cli, words, message):
    write_config(Path("typo.yaml"), trainr={})
    result = cli(*words.split())
    assert result.status == 2 and result.err.startswith(f"lsnn: error: {message}")


def test_a_class_path_is_imported_only_once_the_user_allows_it(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("greeter.py").write_text(
        "from lightning.pytorch import Callback\n"
        "open('imported', 'w').close()\n"
        "class Greeter(Callback):\n"
        "    def on_block_end(self, trainer, record, solution):\n"
        "        print('hello', record.index)\n"
    )
    sys.path.insert(0, str(Path.cwd()))
    config = write_config(Path("shock.yaml"), trainer={"callbacks": [{"class_path": "greeter.Greeter"}]})
    refused = cli("fit", "--config", config)
    assert refused.status == 2 and "add --allow_import greeter" in refused.err
    assert not Path("imported").exists()

    sys.path.pop(0)  # a module in the current folder is found
    allowed = cli("fit", "--config", config, "--allow_import", "greeter")
    assert allowed.status == 0 and "hello 2" in allowed.out


@pytest.mark.parametrize(
    "callback",
    [
        {"class_path": "lightning.pytorch.callbacks.model_checkpoint.os.getcwd"},
        {"class_path": "LambdaCallback", "init_args": {"on_fit_start": "builtins.print"}},
    ],
)
def test_allowed_modules_do_not_lead_to_others(cli, callback):
    result = cli("fit", "--config", write_config(Path("shock.yaml"), trainer={"callbacks": [callback]}))
    assert result.status == 2 and "is not on the allow-list" in result.err


def test_print_config_merges_files_and_options_and_reads_back_unchanged(cli, config):
    Path("more.yaml").write_text("seed_everything: 4\nproblem: {t_end: 2}\nsolver: {steps: 9}")
    options = ["--problem.initial", "-cos(x)", "--solver.rate", "1e-2", "--trainer.max_steps", "7"]
    printed = cli("fit", "-c", config, "-c", "more.yaml", *options, "--print_config").out
    read = yaml.safe_load(printed)
    assert read["problem"] == SHOCK | {"t_end": 2, "initial": "-cos(x)"}
    assert [read["solver"][key] for key in ("blocks", "steps", "rate", "alpha")] == [3, 9, 0.01, 20]
    assert (read["seed_everything"], read["trainer"]["max_steps"]) == (4, 7)
    Path("printed.yaml").write_text(printed)
    assert cli("fit", "-c", "printed.yaml", "--print_config").out == printed
    assert not Path("logs").exists()


def test_a_timer_is_written_down_and_read_back(cli, config):
    printed = cli("fit", "-c", config, "--trainer.callbacks+", "Timer", "--print_config").out
    assert yaml.safe_load(printed)["trainer"]["callbacks"][0]["init_args"]["interval"] == "step"
    Path("printed.yaml").write_text(printed)
    assert cli("fit", "-c", "printed.yaml", "--print_config").out == printed


def test_the_keys_can_be_listed_without_a_config(cli):
    assert list(yaml.safe_load(cli("fit", "--print_config").out)) == [
        "seed_everything",
        "problem",
        "solver",
        "trainer",
    ]
    assert "--trainer.devices" in cli("fit", "--trainer.help").out


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--help", "solve the problem in a config file"),
        ("fit --help", "--resume"),
        ("--version", f"lsnn {lsnn.__version__}"),
        ("examples", "burgers_shock "),
        ("examples burgers_shock", "flux: u**2 / 2"),
    ],
)
def test_quick_commands_import_nothing_slow(words, expected):
    command = [sys.executable, "-X", "importtime", "-m", "lsnn_lightning", *words.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert expected in done.stdout
    assert "argparse" in imported and not imported & {"torch", "numpy", "lightning"}
