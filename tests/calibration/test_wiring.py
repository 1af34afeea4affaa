"""A calibration's folder, its curves, resuming, several processes, and the shipped examples."""

import json
from pathlib import Path

import children
import pytest
from samples import contents
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lsnn_lightning as lsnn
from lsnn_lightning.io import storage


def report(folder):
    return json.loads(Path(folder, "report.json").read_text("utf-8"))


def outcome(folder):
    found = report(folder)
    return found["parameters"], [start["values"] for start in found["calibration"]["starts"]]


def curves(folder):
    events = EventAccumulator(str(Path(folder, "tensorboard", "calibration"))).Reload()
    return {tag: [each.value for each in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


@pytest.mark.parametrize("optimizer", ["levenberg", pytest.param("lbfgs", marks=pytest.mark.slow)])
def test_a_resumed_calibration_equals_an_unbroken_one(cli, config, ramp, tmp_path, optimizer):
    path = config(optimizer=optimizer)
    whole = cli("calibrate", "--config", path, "--out", "whole")
    assert whole.status == 0 and "start 1, step" in whole.out and "standard error" in whole.out
    assert lsnn.load("whole")(0.5, 0.1) == pytest.approx(ramp.best @ [0.3, 1], abs=3e-4)
    shown, (a, b) = curves("whole"), report("whole")["parameters"].values()
    assert (shown["a/final"][-1], shown["b/final"][-1]) == pytest.approx((a["value"], b["value"]))
    assert shown["misfit/final"][-1] == pytest.approx(1, abs=0.01)

    assert cli("calibrate", "--config", path, "--out", "run", "--trainer.max_steps", 2).status == 1
    assert report("run")["status"] == "unfinished"
    assert cli("calibrate", "--config", path, "--out", "run").status == 2
    changed = cli("calibrate", "--config", config(unknowns={"a": [0, 3]}), "--out", "run", "--resume")
    assert changed.status == 2 and "calibrate.unknowns: differs" in changed.err
    (tmp_path / "seen.csv").unlink()  # the folder has its own copy
    assert cli("calibrate", "--out", "run", "--resume").status == 0
    assert (outcome("run"), curves("run")) == (outcome("whole"), shown)


@pytest.mark.slow
def test_two_processes_share_the_starts_and_find_what_one_does(cli, config, spawn, tmp_path):
    words = ["calibrate", "--config", config(starts=2), "--out"]
    assert cli(*words, "one").status == 0
    result = spawn(children.command, [*words, tmp_path / "two", "--trainer.devices=2"], True, world=2)
    assert result.statuses == [0, 0], result.log
    assert outcome("two") == outcome("one")
    saved = storage.read(Path("two/checkpoints/calibration.pt"), "calibration")["state"]["_extra_state"]
    assert [index for index, *_ in saved["history"][:4]] == [0, 1, 0, 1]  # side by side


def test_no_solvable_start_is_a_stop_with_the_cause(calibrate):
    problem = {"flux": "u", "domain": {"x": [0, 1]}, "t_end": 1, "initial": "-a - x", "parameters": {"a": 1}}
    with pytest.raises(lsnn.RunStoppedError, match=r"no start could be solved.*not finite"):
        calibrate(problem, {"a": [0.5, 2]}, {"rows": [[0.5, 0.1, 1], [0.6, 0.2, 1]], "measures": "log(u)"})


@pytest.mark.parametrize(
    ("name", "truth", "precision"),
    [
        ("fit_road", {"vmax": 28, "jam": 0.16}, 0.01),
        ("fit_core_flood", {"n": 2.6, "m": 0.3}, 0.05),
    ],
)
@pytest.mark.pictures
@pytest.mark.slow
def test_an_example_goes_from_its_files_to_a_picture(cli, name, truth, precision):
    Path("example.yaml").write_text(cli("examples", name).out, "utf-8")
    result = cli("calibrate", "--config", "example.yaml", "--out", "run")
    assert (result.status, result.err) == (0, "")
    for key, found in report("run")["parameters"].items():
        assert abs(found["value"] - truth[key]) < 3 * found["standard_error"] < 3 * precision * truth[key]
    assert Path("run/calibration.png").read_bytes().startswith(b"\x89PNG")
    assert all(
        path.read_text("utf-8").startswith("# Synthetic") for path in Path("run").glob("measurements/*")
    )


@pytest.mark.parametrize(
    ("slope", "status"),
    [pytest.param("a", 0, marks=pytest.mark.slow), ("(a + b)", 3)],
    ids=["settled", "unsettled"],
)
def test_a_forecast_keeps_the_fit_and_waits_until_it_is_finished(cli, config, tmp_path, slope, status):
    level = "0.3" if status else "b"
    data = {"initial": f"{level} + {slope}*x", "boundary": {"x": [f"{level} - 2*{slope}*t", "outflow"]}}
    path = config(data | {"exact": f"{level} + {slope}*(x - 2*t)"})
    forecast, finish = (
        ["fit", "--out", "run", "--resume", "--problem.t_end", 1],
        ["calibrate", "--out", "run", "--resume"],
    )
    assert cli("calibrate", "-c", path, "--out", "run", "--trainer.max_steps", 1).status == 1
    before = contents(Path("run"))
    for result in (cli(*forecast), cli(*forecast, "-c", path)):
        assert result.status == 2 and "finish it with `lsnn calibrate --out run --resume`" in result.err
    assert contents(Path("run")) == before

    assert cli(*finish).status == status
    fitted = report("run")
    for words in (forecast, finish):
        assert cli(*words).status == status
        assert all(report("run")[key] == fitted[key] for key in ("status", "parameters", "calibration"))
        assert report("run")["t_end"] == lsnn.load("run").t_end == 1
    assert (fitted["status"] == "solved") == (status == 0)
    assert not [file for file, data in contents(Path("run")).items() if bytes(tmp_path) in data]
