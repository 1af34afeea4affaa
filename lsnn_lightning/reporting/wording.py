"""How a run's error is put into words, for the table, the picture and the last message alike."""

import math
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, Context
from typing import Any

TRAINED_KNOTS = "trained_knots"


def upper_limit(value: float | None) -> str:
    """Two digits, rounded up so that a bound stays one. report.json holds None for infinity."""
    if value is None or not math.isfinite(value):
        return "none"
    return f"{float(Context(prec=2, rounding=ROUND_CEILING).create_decimal(repr(float(value)))):.1e}"


def estimate_of(blocks: Sequence[Mapping[str, Any]]) -> float | None:
    """The whole run's estimate, if the solver made one. Beside a bound, the last block's covers them all."""
    if not blocks or blocks[-1]["estimate"] is None:
        return None
    if all(block.get("bound") is not None for block in blocks):
        return blocks[-1]["estimate"]
    return max(block["estimate"] or 0.0 for block in blocks)  # an extended run has those of several marches


def is_graded(report: Mapping[str, Any]) -> bool:
    """Whether a reference judges the run. The trained knots train too, but estimate their own error."""
    return bool(report.get("trained")) and report.get("solver") != TRAINED_KNOTS


def headline(report: Mapping[str, Any]) -> str:
    """The figure that the tolerance limits, in ASCII. Empty if there is none."""
    size = "the solution's size" if len(report.get("fields", "u")) == 1 else "the worst field's size"
    if grade := report.get("grade"):
        error, asked = grade["error"], f"(tolerance {report['tolerance']:g})"
        return f"Mean L1 error {math.nan if error is None else error:.1e} of {size} {asked}"
    if report.get("tolerance") is None or is_graded(report):
        return ""
    bound, estimate = report["bound"], estimate_of(report["blocks"])
    asked = f"(tolerance {report['tolerance']:g})"
    if estimate is not None:
        return f"L1 error estimated at {estimate:.1e} of {size} {asked}"
    if bound is None or math.isinf(bound):
        return "L1 error unbounded: the error of some blocks is unknown"
    return f"L1 error at most {upper_limit(bound)} of {size} {asked}"
