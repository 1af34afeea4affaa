"""What a run of the moving knots tells of its bound, and what it leaves out."""

import json
import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lsnn_lightning as lsnn
from lsnn_lightning.reporting import figures
from lsnn_lightning.reporting.meter import ErrorMeter
from lsnn_lightning.reporting.progress import seconds_left
from lsnn_lightning.reporting.report import block_entry, build_report, write_report
from lsnn_lightning.reporting.table import closing_table
from lsnn_lightning.reporting.views import Plane, shock_points
from lsnn_lightning.reporting.wording import upper_limit
from lsnn_lightning.runs.ending import shortfall
from lsnn_lightning.training.record import BlockRecord

SINE = lsnn.Problem("u**2 / 2", {"x": [0, 2]}, 1.5, "0.5 + sin(pi*x)", {"x": "periodic"})
LEAVING = lsnn.Problem(
    "u**2 / 2", {"x": [0, 1]}, 3, "where(x < 0.4, 0.5, 0)", {"x": ["where(t < 0.3, 1, 0.2)", "outflow"]}
)
QUIET = {"enable_progress_bar": False}


def strict(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def curves(folder):
    events = EventAccumulator(str(folder / "tensorboard"), purge_orphaned_data=False).Reload()
    return {
        tag: [(each.step, each.value) for each in events.Scalars(tag)] for tag in events.Tags()["scalars"]
    }


def marched(count, bound, **more):
    """Records of so many blocks of unit length. The bound is a function of the time at a block's end."""
    records = []
    for i in range(count):
        within = more.get("estimate", bound(i + 1)) <= 1e-4
        fixed = (
            i,
            (i, i + 1),
            (((0, i), (1, i + 1)),),
            (),
            500,
            (),
            0,
            {"strips": 0.0},
            0,
            1,
            0.1,
            "marched",
        )
        records.append(BlockRecord(*fixed, within_tolerance=within, bound=bound(i + 1), **more))
    return records


def report_on(records):
    blocks = [block_entry(record, 3 * record.bound) for record in records]
    return build_report(
        {},
        blocks,
        solver="knots",
        trained=False,
        finished=True,
        tolerance=1e-4,
        errors=None,
        reference=None,
        notes=[],
    )


def test_the_bound_is_in_every_output(tmp_path, capsys):
    solution = lsnn.solve(SINE, out=tmp_path)
    report, logged = strict(tmp_path / "report.json"), curves(tmp_path)
    assert report["notes"] == [] and 1e-5 < report["bound"] <= report["tolerance"] == 1e-4
    assert report["absolute_bound"] == solution.bound(1.5)
    assert logged["run/bound"][0][1] == pytest.approx(report["bound"])
    assert logged["bound/absolute"][-1] == (len(report["blocks"]), pytest.approx(solution.bound(1.5)))
    assert logged["error/l2"][-1][1] == pytest.approx(report["blocks"][-1]["errors"]["l2"])

    table = capsys.readouterr().out.split("\n\n", 1)[1]
    first = f"L1 error at most {upper_limit(report['bound'])} of the solution's size (tolerance 0.0001)"
    assert table.startswith(first) and table.isascii()
    assert figures.overview(solution, None, report=report).get_suptitle() == first
    # The mesh errs a hundred times more than the solution does.
    assert report["below_resolution"] and "below what the mesh solver on" in table
    assert (report["judged_by"], report["estimate"], report["fields"]) == ("bound", None, ["u"])
    assert "Solver: knots." in table
    assert table.splitlines()[3].split() == ["block", "to", "t", "bound", "mass", "cells", "seconds"]


def test_the_mass_balance_is_finer_than_quadrature(tmp_path):
    lsnn.solve(LEAVING, tolerance=1e-6, out=tmp_path)
    assert strict(tmp_path / "report.json")["errors"]["mass"] < 2e-8


def test_the_mass_balance_sees_a_leak():
    solution, meter = lsnn.solve(LEAVING, tolerance=1e-6, trainer=QUIET), partial(ErrorMeter, LEAVING, None)
    record = BlockRecord(0, (0, 3), (((0, 0), (1, 3)),), (), 0, (), 0, {}, 0, 0, 0, "", bound=1e-4)
    flows = solution.blocks[0].network.flows
    flows[flows[:, 0] == 1, 3:] *= 1.01
    left, held = solution.passed(1, 3), solution.integral(0, 1, np.linspace(0, 3, 5)).max()
    assert meter(solution=solution).measure(record, None).mass == pytest.approx(0.01 * left / held)


def test_a_resumed_run_keeps_its_whole_report(tmp_path, monkeypatch):
    monkeypatch.setattr("lsnn_lightning.solvers.knots.constants.BLOCK_EVENTS", 500)

    class Stop(Callback):
        def on_block_end(self, trainer, record, solution):
            trainer.should_stop = True

    whole, broken = tmp_path / "whole", tmp_path / "broken"
    problem = lsnn.Problem(
        "u", {"x": [0, 2]}, 4, "sin(pi*x)", {"x": "periodic"}, "-u", "exp(-t)*sin(pi*(x - t))"
    )
    lsnn.solve(problem, tolerance=1e-5, out=whole)
    with pytest.raises(lsnn.RunStoppedError):
        lsnn.solve(problem, tolerance=1e-5, out=broken, trainer={"callbacks": [Stop()]})
    lsnn.solve(problem, tolerance=1e-5, out=broken, resume=True)
    first, second = (strict(folder / "report.json") for folder in (whole, broken))
    for key in ("status", "bound", "absolute_bound", "errors", "notes"):
        assert first[key] == second[key]
    for tag in ("bound/relative", "error/l2"):
        assert curves(whole)[tag] == curves(broken)[tag]
        assert [step for step, _ in curves(broken)[tag]] == list(range(1, len(first["blocks"]) + 1))


def test_two_hundred_blocks_make_a_short_table():
    lines = closing_table(report_on(marched(200, lambda t: 4e-7 * t)), 60).splitlines()
    assert len(lines) < 24 and max(map(len, lines)) <= 60
    assert ["all", "200", "8.0e-05", "100,000", "20.00"] in [line.split() for line in lines]


def test_an_infinite_bound_is_null(tmp_path):
    report = report_on(marched(2, lambda t: math.inf))
    write_report(report, tmp_path)
    saved = strict(tmp_path / "report.json")
    assert (saved["bound"], saved["absolute_bound"], saved["blocks"][0]["bound"]) == (None, None, None)
    assert closing_table(saved).startswith("L1 error unbounded") and "inf" not in closing_table(report)


def test_an_extended_run_in_a_plane_is_led_by_its_greatest_estimate():
    blocks = [
        block_entry(replace(record, boxes=(((0, 0, i), (1, 1, i + 1)),), bound=None, estimate=estimate), None)
        for i, (record, estimate) in enumerate(zip(marched(2, lambda t: 0), (9e-5, 4e-5), strict=True))
    ]
    report = build_report(
        {},
        blocks,
        solver="level_sets",
        trained=False,
        finished=True,
        tolerance=1e-4,
        errors=None,
        reference=None,
        notes=[],
    )
    first, second, *_ = closing_table(report).splitlines()
    assert first.startswith("L1 error estimated at 9.0e-05") and second.endswith("not a bound.")


def test_an_estimate_is_called_one():
    records = marched(2, lambda t: 1e30, estimate=3e-4, advice="Do this.")
    assert closing_table(report_on(records)).startswith("L1 error estimated at 3.0e-04")
    assert shortfall(records, 1e-4).endswith(": the error is estimated at 3.0e-04. Do this.")


def test_a_miss_gives_the_bound_and_the_advice():
    message = shortfall(marched(5, lambda t: 4.03e-5 * t, advice="Do this."), 1e-4)
    assert message == "short of the tolerance of 0.0001 after t = 2: the bound reached 2.1e-04. Do this."


@pytest.mark.parametrize(("value", "text"), [(1e-4, "1.0e-04"), (1.001e-4, "1.1e-04"), (0.0, "0.0e+00")])
def test_a_bound_is_rounded_up(value, text):
    assert upper_limit(value) == text


def test_the_time_left_follows_the_recent_pace():
    marks = [(0, 0.0), (1, 0.4), (2, 0.5), (4, 0.6), (6, 0.7)]
    assert seconds_left(marks, 7) == pytest.approx(5)
    assert seconds_left(marks[:1], 1) is None and seconds_left([*marks, (9, 1.0)], 9) is None


def test_knots_and_shocks_are_drawn_where_they_are():
    initial = "where(x < 0, 0, where(x < 1, 1, 0))"
    solution = lsnn.solve(lsnn.Problem("u**2 / 2", {"x": [-1, 2]}, 1, initial), trainer=QUIET)
    x, t = shock_points(solution, 50)
    assert len(t) == 50 and np.allclose(x, 1 + t / 2)
    plane = Plane(solution, 200)
    x, t = plane.z[plane.bends() > 1e-2].numpy().T
    distances = np.abs([x, x - t, x - 1 - t / 2])  # the fan's two edges, and the shock
    assert distances.min(0).max() < 0.03 and np.bincount(distances.argmin(0)).min() > 150
