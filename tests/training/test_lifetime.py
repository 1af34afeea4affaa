"""How the processes of a run start, and how they end with each other."""

import os
import signal
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from samples import COMMANDS, QUIET, RUNS, write_config

import lsnn_lightning as lsnn
from lsnn_lightning.training import lifetime
from lsnn_lightning.training.lifetime import tied_to_launcher


def test_a_process_lives_as_long_as_the_first_one_which_need_not_be_its_parent(monkeypatch):
    first = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
    looks, exits = [], []

    class Clock:  # the watcher looks three times, and the first process is killed before the last
        def wait(self, seconds):
            looks.append(len(exits))
            if len(looks) == 3:
                first.send_signal(signal.SIGKILL)
                os.waitid(os.P_PID, first.pid, os.WEXITED | os.WNOWAIT)
            return len(looks) > 3

        def set(self):
            pass

    def at_once(target, args, daemon):
        return SimpleNamespace(start=lambda: target(*args))

    monkeypatch.setenv(lifetime.PARENT_VARIABLE, str(first.pid))
    monkeypatch.setattr(lifetime, "threading", SimpleNamespace(Event=Clock, Thread=at_once))
    monkeypatch.setattr(os, "_exit", exits.append)
    with first, tied_to_launcher(SimpleNamespace(local_rank=1)):
        assert (looks, exits) == ([0, 0, 0, 1], [1])


@pytest.mark.parametrize(("first", "second", "exits"), [("pass", "pass", []), ("input()", "exit(9)", [1])])
def test_the_first_process_ends_with_1_once_another_has_failed(monkeypatch, capsys, first, second, exits):
    others = [
        subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE) for code in (first, second)
    ]
    monkeypatch.setattr(lifetime, "GRACE_SECONDS", 0)
    monkeypatch.setattr(os, "_exit", (seen := []).append)
    with others[0], others[1]:
        lifetime.end_with(others)
    assert seen == exits and others[0].returncode == -signal.SIGKILL * len(exits)
    assert ("process 2 of the run ended with status 9" in capsys.readouterr().err) == bool(exits)


@pytest.mark.slow
def test_a_lost_process_gives_1_even_if_no_exchange_fails(tmp_path):
    """The first process waits for ever, as it would under NCCL."""
    (tmp_path / "stuck.py").write_text(
        "import os, time, lightning\n"
        "class Stuck(lightning.Callback):\n"
        "    def on_block_end(self, trainer, *_):\n"
        "        os.kill(os.getpid(), 9) if trainer.global_rank else time.sleep(300)\n"
    )
    config = write_config(tmp_path / "a.yaml", trainer=QUIET | {"callbacks": [{"class_path": "stuck.Stuck"}]})
    command = [*COMMANDS["ddp"], "-c", config, "--out", "run", "--allow_import", "stuck"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 1 and "process 1 of the run ended with status -9" in done.stderr
    assert len(lsnn.load(tmp_path / "run").blocks) == 1


def test_the_command_s_archive_on_windows_starts_the_package_again(cli, monkeypatch):
    def popen(command, **_):
        raise SystemExit(command[1:4])

    monkeypatch.setattr(sys.modules["__main__"], "__spec__", SimpleNamespace(name="__main__"))
    monkeypatch.setattr(sys, "argv", ["lsnn", "fit"])
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(subprocess, "Popen", popen)
    result = cli("fit", "-c", write_config(Path("a.yaml")), "--trainer.devices", 2)
    assert result.status == ["-m", "lsnn_lightning.__main__", "fit"]


@pytest.mark.slow
def test_two_devices_work_from_an_archive_as_pip_makes_one_on_windows(tmp_path):
    with zipfile.ZipFile(tmp_path / "lsnn.exe", "w") as archive:
        archive.writestr("__main__.py", "from lsnn_lightning.cli import main\nraise SystemExit(main())")
    config = write_config(tmp_path / "a.yaml", *RUNS["knots"], trainer=QUIET | {"devices": 2})
    command = [sys.executable, "lsnn.exe", "fit", "-c", config, "--out", "run"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=300)
    assert (done.returncode, done.stdout, done.stderr) == (0, "Saved in run\n", "")
