"""A user's names stay text: in the terminal, in the picture and in TensorBoard."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lsnn_lightning.calibration.unknowns import row_labels
from lsnn_lightning.io.terminal import aligned, show


@pytest.mark.pictures
def test_names_are_neither_mathematics_nor_tags_nor_escapes(cli):
    name, t = "toll_$5_$10\x1b[2J.csv", np.linspace(1, 2, 9)
    np.savetxt(name, np.c_[t, 1.5 * t - 1], delimiter=",", header="t,\x1b[31mcars", comments="")
    problem = {"flux": "misfit*u", "domain": {"x": [0, 1]}, "t_end": 2, "initial": 0}
    problem |= {"boundary": {"x": [1, "outflow"]}, "parameters": {"misfit": 2}}
    data = [{"file": name, "x": 1, "measures": "passed"}]
    config = {"problem": problem, "calibrate": {"unknowns": {"misfit": [1, 4]}, "data": data, "starts": 1}}
    Path("fit.yaml").write_text(json.dumps(config))
    result = cli("calibrate", "--config", "fit.yaml", "--out", "run\x07")

    assert result.status == 0 and Path("run\x07/calibration.png").exists()
    assert all(line.isprintable() for line in (result.out + result.err).split("\n"))
    assert r"toll_$5_$10\x1b[2J.csv: t from column 1 't', value from column 2 '\x1b[31mcars'" in result.out
    events = EventAccumulator("run\x07/tensorboard/calibration").Reload()
    assert events.Scalars("misfit-unknown/final")[-1].value == pytest.approx(1.5, rel=1e-3)
    assert events.Scalars("misfit/final")[-1].value < 0.1


def test_a_refusal_spells_out_what_a_terminal_would_act_on(refusal, tmp_path):
    (path := tmp_path / "a.csv").write_text("x,\x1b[2J\u202eu\n0,1\n1,1\n", "utf-8")
    assert r"x, \x1b[2J\u202eu" in refusal(initial={"file": path, "columns": ["x", "q"]})


def test_a_stream_that_lacks_a_letter_gets_its_code():
    show(["ρ\n\udce9"], stream := io.TextIOWrapper(io.BytesIO(), "ascii", newline=""))
    assert stream.buffer.getvalue() == rb"\u03c1\n\udce9" + b"\n"


def test_a_table_lines_up_whatever_its_names_hold():
    lines = aligned(["file", "n"], [["密度.csv", "1e3"], ["[b]e\u0301\x1b[0m", "07"]], words=["file"])
    assert [lines[0], *lines[2:]] == ["file           n", "密度.csv     1e3", "[b]e\u0301\\x1b[0m   07"]


def test_each_row_of_a_table_has_a_label_of_its_own():
    assert row_labels("f", [0, 0.5, 0.5, 1]) == ["f(0)", "f(0.5-)", "f(0.5+)", "f(1)"]
    assert row_labels("q", [1e6, 1e6 + 1]) == ["q(1000000)", "q(1000001)"]
