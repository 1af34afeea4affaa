"""report.json."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lsnn_lightning.errors import InputError
from lsnn_lightning.io.layout import REPORT_FILE
from lsnn_lightning.io.storage import replacing
from lsnn_lightning.reporting.wording import estimate_of
from lsnn_lightning.training.record import BlockRecord

if TYPE_CHECKING:
    from lsnn_lightning.reporting.meter import Errors

FORMAT = 1
FINDINGS = ("parameters", "calibration")

Report = dict[str, Any]


def block_entry(record: BlockRecord, absolute_bound: float | None) -> dict[str, Any]:
    """Its errors are filled in once they are measured."""
    entry = {"block": record.index + 1, **asdict(record), "absolute_bound": absolute_bound}
    del entry["index"]
    return {**entry, "loss": record.loss, **errors_entry(None)}


def errors_entry(errors: "Errors | None") -> dict[str, Any]:
    if errors is None:
        return {"errors": None, "field_errors": None, "resolution": None, "below_resolution": False}
    return {
        "errors": _finite({"l2": errors.l2, "l1": errors.l1, "mass": errors.mass}),
        "field_errors": _finite(errors.fields),
        "resolution": errors.resolution,
        "below_resolution": errors.below_resolution,
    }


def build_report(
    problem: dict[str, Any],
    blocks: Sequence[dict[str, Any]],
    *,
    solver: str | None,
    trained: bool,
    finished: bool,
    missed: bool = False,
    tolerance: float | None,
    grade: dict[str, Any] | None = None,
    remark: str = "",
    handover: str = "",
    errors: "Errors | None",
    flows: Sequence[dict[str, Any]] = (),
    reference: dict[str, Any] | None,
    notes: Sequence[str],
    findings: Report | None = None,
) -> Report:
    """`findings` are the keys of a calibration that gave the run's parameters."""
    within = not missed and all(block["within_tolerance"] for block in blocks)
    bounds, measured = [block["bound"] for block in blocks], errors_entry(errors)
    ending = "unsettled" if unsettled(findings) else "solved" if within else "short of tolerance"
    bound, estimate = None if None in bounds else max(bounds, default=None), estimate_of(blocks)
    figures = {"grade": grade, "estimate": estimate, "bound": _finite(bound)}
    return {
        "format": FORMAT,
        "status": ending if finished else "unfinished",
        **(findings or {}),
        "solver": solver,
        "handover": handover or None,
        "trained": trained,
        "fields": list(problem.get("fields") or ["u"]),
        "t_end": blocks[-1]["span"][1] if blocks else 0.0,
        "judged_by": next((name for name, figure in figures.items() if figure is not None), None),
        "estimate": estimate,
        "bound": bound,
        "absolute_bound": blocks[-1]["absolute_bound"] if blocks else None,
        "tolerance": tolerance,
        "grade": grade,
        "errors": measured["errors"],
        "field_errors": measured["field_errors"],
        "below_resolution": measured["below_resolution"],
        "flows": list(flows),
        "reference": reference,
        **{key: sum(block[key] for block in blocks) for key in ("steps", "seconds", "weights")},
        "remark": remark,
        "notes": list(notes),
        "problem": problem,
        "blocks": list(blocks),
    }


def unsettled(findings: Report | None) -> str:
    """Why a calibration's values are not settled; empty if they are, or if there was none."""
    return (findings and findings["calibration"]["shortcoming"]) or ""


def read_findings(folder: Path) -> Report | None:
    """The keys that a calibration has put in a folder's report, if that is whole and has them."""
    try:
        report = read_report(folder)
        return {key: report[key] for key in FINDINGS}
    except (InputError, KeyError):
        return None


def write_report(report: Report, folder: Path) -> None:
    """One line for each key and for each block, so that hundreds of blocks can still be read and searched."""
    *head, (_, blocks) = _finite(report).items()
    lines = [f'  "{key}": {json.dumps(value)}' for key, value in head]
    lines.append('  "blocks": [\n' + ",\n".join(f"    {json.dumps(block)}" for block in blocks) + "\n  ]")
    with replacing(folder / REPORT_FILE) as path:
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def read_report(folder: Path) -> Report:
    try:
        return json.loads((folder / REPORT_FILE).read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"{folder / REPORT_FILE}: cannot be read ({error})") from error


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
