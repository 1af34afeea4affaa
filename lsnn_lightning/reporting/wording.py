"""How the bound is put into words, for the table, the picture and the last message alike."""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, Context
from typing import Any


def upper_limit(value: float | None) -> str:
    """Two digits, rounded up so that a bound stays one. report.json holds None for infinity."""
    if value is None or not math.isfinite(value):
        return "none"
    return f"{float(Context(prec=2, rounding=ROUND_CEILING).create_decimal(repr(float(value)))):.1e}"


def headline(report: Mapping[str, Any]) -> str:
    """The figure that the tolerance limits, in ASCII. Empty if there is none."""
    if grade := report.get("grade"):
        error, asked = grade["error"], f"(tolerance {report['tolerance']:g})"
        return f"Mean L1 error {math.nan if error is None else error:.1e} of the solution's size {asked}"
    if report.get("tolerance") is None or report.get("trained"):
        return ""
    bound, estimate = report["bound"], report["blocks"][-1]["estimate"]
    asked = f"(tolerance {report['tolerance']:g})"
    if estimate is not None:
        if bound is None:  # a run that was extended keeps the blocks of an earlier, unrelated march
            estimate = max(block["estimate"] or 0.0 for block in report["blocks"])
        return f"L1 error estimated at {estimate:.1e} of the solution's size {asked}"
    if bound is None or math.isinf(bound):
        return "L1 error unbounded: the error of some blocks is unknown"
    return f"L1 error at most {upper_limit(bound)} of the solution's size {asked}"
