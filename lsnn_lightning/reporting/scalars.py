"""The tags under which measured numbers are logged. Those of the solver are in `training/logs.py`."""

import math
from collections.abc import Mapping
from typing import Any

# A resumed run logs these for its blocks again.
REPORTED_GROUPS = ("bound/", "error/", "loss/", "run/", "work/")
RUN_TAGS = ("run/bound", "run/estimate", "run/l2", "run/l1", "run/mass")


def error_scalars(entry: Mapping[str, Any]) -> dict[str, float]:
    """What was measured of a block, with the reference's own error beside it."""
    scalars = {f"error/{name}": value for name, value in entry["errors"].items()}
    scalars |= by_field_tags("error", entry["field_errors"])
    own = entry["resolution"] or {}
    return _given(scalars | {f"error/{name}_of_reference": value for name, value in own.items()})


def run_scalars(report: Mapping[str, Any]) -> dict[str, float]:
    figures = {"bound": report["bound"], "estimate": report["estimate"], **(report["errors"] or {})}
    scalars = {f"run/{name}": value for name, value in figures.items()}
    return _given(scalars | by_field_tags("run", report["field_errors"]))


def by_field_tags(group: str, errors: Mapping[str, Mapping[str, float]] | None) -> dict[str, float]:
    """A system's errors by field, under tags such as `error/l1/h`."""
    return {
        f"{group}/{name}/{field}": value
        for field, own in (errors or {}).items()
        for name, value in own.items()
    }


def _given(scalars: Mapping[str, float | None]) -> dict[str, float]:
    return {tag: value for tag, value in scalars.items() if value is not None and math.isfinite(value)}
