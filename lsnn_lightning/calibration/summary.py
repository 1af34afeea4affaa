"""A calibration's part of report.json, and the table that is printed from it."""

import math
from typing import Any

import numpy as np
import torch

from lsnn_lightning.calibration.findings import notes, shortcoming
from lsnn_lightning.calibration.mesh_model import MeshModel
from lsnn_lightning.calibration.module import CalibrationModule
from lsnn_lightning.calibration.search import best_start
from lsnn_lightning.calibration.uncertainty import Estimate, FileFit
from lsnn_lightning.calibration.unknowns import Unknowns, row_labels
from lsnn_lightning.io.terminal import aligned
from lsnn_lightning.reporting.report import Report

SAME_MINIMUM = 0.02  # of each range: loose solves end this near to the tight one's minimum
STRONG = 0.9  # a correlation that is worth a line of the table
SHOWN = 5  # such lines
LONGEST_TABLE = 12  # rows of a fitted table that are printed
VALUE_COLUMNS = ("unknown", "value", "standard error")
FILE_COLUMNS = ("file", "measures", "noise", "readings", "misfit", "sigma")
WORDS = ("unknown", "file", "measures", "noise")  # the columns that hold no numbers


def summary(module: CalibrationModule, found: Estimate) -> Report:
    """The keys `parameters` and `calibration`. What is not known is None."""
    study, searches = module.study, module.searches
    unknowns = study.unknowns
    files = [{**file_entry(fit), "solver_error": fit.solver_error} for fit in found.files]
    goal = best_start(study, searches).tensor
    starts = [
        {
            "values": unknowns.values(search.tensor).tolist(),
            "misfit": None if search.failure else module.misfit_of(search),
            "agrees": not search.failure and bool((search.tensor - goal).abs().max() < SAME_MINIMUM),
            "failure": search.failure or None,
        }
        for search in searches[:-1]
    ]
    calibration = {
        "shortcoming": shortcoming(study, found, searches[-1]) or None,
        "notes": notes(study, found, searches),
        "unknowns": unknowns.labels,
        "correlations": [known(row) for row in found.correlations],
        "files": files,
        "starts": starts,
        "optimizer": study.optimizer,
        "cells": max((each.cells for each in found.models if isinstance(each, MeshModel)), default=None),
        "steps": len(module.history),
        "solves": sum(search.solves for search in searches),
    }
    return {
        "parameters": parameter_entries(unknowns, found.position, found.errors),
        "calibration": calibration,
    }


def parameter_entries(unknowns: Unknowns, position: torch.Tensor, errors: np.ndarray) -> dict[str, Any]:
    """By name, each unknown's `value` and `standard_error`. The `errors` follow their labels."""
    parameters = {}
    pairs = zip(unknowns.split(position), unknowns.split(torch.from_numpy(errors)), strict=True)
    for (unknown, part), (_, error) in pairs:
        values, spread = unknown.values(part).tolist(), np.zeros(len(unknown.guess))
        spread[unknown.free] = error.numpy()
        if unknown.knots is None:
            parameters[unknown.name] = {"value": values[0], "standard_error": known(spread)[0]}
        else:
            rows = {"of": unknown.of, "at": unknown.knots.tolist()}
            parameters[unknown.name] = {"value": values, "standard_error": known(spread), **rows}
    return parameters


def file_entry(fit: FileFit) -> dict[str, Any]:
    return {
        "file": fit.data.name,
        "measures": fit.data.measures,
        "experiment": fit.data.experiment.label or None,
        "readings": len(fit.residuals),
        "skipped": fit.data.skipped,
        "repeated": fit.data.repeated,
        "columns": fit.data.columns,
        "sigma": fit.data.sigma,
        "misfit": fit.misfit,
        "explained": fit.explained,
        "noise": fit.noise,
        "pattern": fit.pattern,
    }


def with_error(value: float, error: float | None) -> tuple[str, str]:
    """A value to the second digit of its standard error, and that error."""
    if error is None:
        return f"{value:.4g}", "not settled"
    if not (error and value):
        return f"{value:.6g}", f"{error:.2g}" if error else "fixed"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 8)}g}".rstrip("."), f"{error:.2g}"


def closing_lines(report: Report) -> list[str]:
    values, fit = [], report["calibration"]
    for name, entry in report["parameters"].items():
        if "at" not in entry:
            values.append((name, *with_error(entry["value"], entry["standard_error"])))
        elif len(entry["at"]) > LONGEST_TABLE:
            errors = entry["standard_error"]
            worst = "not all settled" if None in errors else f"up to {max(errors):.2g}"
            values.append((name, f"{len(errors)} rows", worst))
        else:
            rows = zip(row_labels(name, entry["at"]), entry["value"], entry["standard_error"], strict=True)
            values += [(label, *with_error(value, error)) for label, value, error in rows]
    files = []
    for each in fit["files"]:
        sigma = f"{each['sigma']:g}" if each["sigma"] else "-"
        name = each["file"] + (f" ({each['experiment']})" if each.get("experiment") else "")
        words = (name, " ".join(each["measures"].split()), each["noise"])
        files.append((*words, str(each["readings"]), f"{each['misfit']:.3g}", sigma))
    remarks = _strong_correlations(fit)
    if len(starts := fit.get("starts", ())) > 1:
        remarks.append(
            f"{sum(start['agrees'] for start in starts)} of {len(starts)} starts ended at these values"
        )
    if weights := fit.get("law_weights"):
        ends = dict.fromkeys(f"{each:g}" for each in (min(weights), max(weights)))
        remarks.append(f"the law was given a weight of {' to '.join(ends)}, against 1 for the readings")
    if fit.get("cells"):
        remarks.append(f"fitted on a mesh of {' × '.join(f'{count:,}' for count in fit['cells'])} cells")
    above, below = aligned(VALUE_COLUMNS, values, WORDS), aligned(FILE_COLUMNS, files, WORDS)
    return [*[*above, ""] * bool(values), *below, *[""] * bool(remarks), *remarks]


def _strong_correlations(fit: dict[str, Any]) -> list[str]:
    names, matrix = fit["unknowns"], np.triu(np.nan_to_num(np.array(fit["correlations"], float, ndmin=2)), 1)
    pairs = sorted(np.argwhere(np.abs(matrix) > STRONG).tolist(), key=lambda pair: -abs(matrix[*pair]))
    return [f"{names[i]} and {names[j]} correlate by {matrix[i, j]:.3f}" for i, j in pairs[:SHOWN]]


def known(values: np.ndarray) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
