"""The table that closes a run."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from lsnn_lightning.io.clock import read_clock
from lsnn_lightning.io.terminal import aligned
from lsnn_lightning.reporting.report import Report
from lsnn_lightning.reporting.wording import TRAINED_KNOTS, headline, is_graded, upper_limit

MOST_ROWS = 12  # beyond this, neighbouring blocks share a row
TEXT_WIDTH = 110
MESH = "mesh"
ESTIMATES = {  # by solver: what an estimate comes from
    "knots": "That is the distance between two solves, since the source makes the bound grow too fast.",
    MESH: "That is an estimate from ever finer meshes, and not a bound.",
    TRAINED_KNOTS: "That is an estimate from ever finer networks, and not a bound.",
    "level_sets": "That is an estimate from ever finer solves, and not a bound.",
}
# The columns that a narrow terminal loses, in this order.
SPARE = ("stopped by", "loss", "weights", "steps", "cells")
MARCHED = ("block", "to t", "bound", "estimate", "L2", "L1", "mass", "cells", "seconds")
TRAINED = (
    "block",
    "to t",
    "weights",
    "steps",
    "seconds",
    "loss",
    "estimate",
    "L2",
    "L1",
    "mass",
    "stopped by",
)


def closing_table(report: Report, width: int | None = None) -> str:
    """The error, the blocks and the whole run, with the solver and what the errors were measured against."""
    blocks, marched = report["blocks"], not is_graded(report)
    size = math.ceil(len(blocks) / MOST_ROWS)
    rows = [_row(blocks[i : i + size]) for i in range(0, len(blocks), size)]
    whole = {**report, "resolution": (report["reference"] or {}).get("resolution")}
    blank = dict.fromkeys(("loss", "stopped by", *(() if marched else ("estimate",))), "")
    rows.append(_row(blocks) | {"block": "all", **blank, **_errors([whole])})
    columns = [name for name in (MARCHED if marched else TRAINED) if any(row[name] for row in rows)]
    if report["solver"] in (
        MESH,
        TRAINED_KNOTS,
    ):  # cells are told below; a bound predates a hand-over
        idle = ("cells",) if blocks[0]["bound"] is not None else ("bound", "cells")
        columns = [name for name in columns if name not in idle]
    elif len(blocks[0]["boxes"][0][0]) > 2 and marched:  # the sampled mass says less than the estimate
        columns = [name for name in columns if name not in ("bound", "cells", "mass")]
    if marched and blocks[-1]["estimate"] is None:  # those of format 1 each speak of one block alone
        columns = [name for name in columns if name != "estimate"]
    if marched and (report["below_resolution"] or not report["reference"]):  # the bound says far more
        columns = [name for name in columns if name not in ("L2", "L1")]
    lines = _aligned(rows, columns)
    for spare in SPARE:
        if width and max(map(len, lines)) > width and spare in columns:
            columns.remove(spare)
            lines = _aligned(rows, columns)
    if marched and len(blocks) == 1:
        lines = lines[:-2]  # the total would repeat the one row
    if by_field := report["field_errors"]:
        lines += ["", *_by_field(by_field, [name for name in ("L2", "L1", "mass") if name in columns]), ""]

    limits = any(row[name].startswith("<") for row in rows for name in columns)
    notes = [
        *_on_flows(report),
        *_on_solver(report),
        *_on_blocks(report, size > 1),
        *_on_reference(report, "L1" in columns, limits),
    ]
    above, below = (
        [line for text in texts for line in textwrap.wrap(text, width or TEXT_WIDTH)]
        for texts in (_on_bound(report), notes)
    )
    return "\n".join([*above, *[""] * bool(above), *lines, *below])


def _on_bound(report: Report) -> Iterator[str]:
    if not (text := headline(report)):
        return
    yield f"{text}."
    if grade := report.get("grade"):
        if grade["uncertainty"] > grade["error"] / 10:
            yield f"The reference's own error may be {grade['uncertainty']:.1e} of that size."
    elif report["estimate"] is not None:
        yield ESTIMATES.get(report["solver"], "That is the solver's own estimate, and not a bound.")
    elif math.isfinite(absolute := report["absolute_bound"] or 0.0) and absolute:
        clock, t_end = read_clock(report["problem"].get("clock")), report["t_end"]
        end = clock.text(t_end) if clock else f"t = {t_end:.4g}"
        yield f"At {end} the integral of |error| dx is at most {upper_limit(absolute)}."


def _on_flows(report: Report) -> Iterator[str]:
    for flow in report.get("flows", ()):
        offered, entered, waiting = (f"{flow[key]:,.7g}" for key in ("offered", "entered", "waiting"))
        yield f"Flow at x = {flow['x']:g}: {offered} offered, {entered} entered, {waiting} still waiting."


def _on_solver(report: Report) -> Iterator[str]:
    if report["solver"] == MESH:
        *cells, _ = report["blocks"][-1]["shapes"][0]
        yield f"Solver: mesh, second-order finite volumes on {' x '.join(map(str, cells))} cells."
    elif report["solver"] == TRAINED_KNOTS:
        yield from _on_training(report["blocks"])
    else:
        yield f"Solver: {report['solver']}."
    if report["handover"]:
        yield report["handover"]


def _on_training(blocks: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """Of the networks that are kept. The coarser ones of the estimate are not counted."""
    knots, slabs = zip(*(block["shapes"][0] for block in blocks), strict=True)
    before, after = (
        sum(block[key] * count for block, count in zip(blocks, slabs, strict=True)) / sum(slabs)
        for key in ("first_loss", "loss")
    )
    yield f"Solver: {TRAINED_KNOTS}, a ReLU network of up to {max(knots):,} knots in {sum(slabs):,} slabs."
    yield (
        f"{sum(block['steps'] for block in blocks):,} Gauss-Newton steps trained it, and took a slab's mean "
        f"loss from {before:.1e} to {after:.1e}."
    )


def _on_blocks(report: Report, shared: bool) -> Iterator[str]:
    blocks, marched = report["blocks"], not is_graded(report)
    if report.get("remark"):
        yield report["remark"]
    if shared and marched:
        yield "A row of several blocks gives the largest of their figures."
    elif shared:
        yield "A row of several blocks gives their largest loss and errors, and their commonest stop."
    if not all(block["within_tolerance"] for block in blocks):
        yield "! marks blocks that miss the tolerance."
    if blocks[-1]["reason"] == "steady state":
        yield f"The solution is steady from t = {blocks[-1]['span'][0]:.4g}."


def _on_reference(report: Report, shown: bool, limits: bool) -> Iterator[str]:
    reference = report["reference"]
    if not reference:
        if report["errors"]:
            mesh = "" if report["solver"] in (MESH, TRAINED_KNOTS) else ", and no useful mesh within reach"
            yield f"No L2 and L1: there is no exact solution{mesh}."
        return
    if not shown:
        yield f"L2 and L1 are below what {reference['description']} can tell."
        return
    yield f"L2 and L1 are relative to {reference['description']}, at {reference['measure']}."
    if limits:
        yield "< marks errors below what that reference can tell; the figure includes its own error."
    if own := reference["kind"] == MESH and reference["resolution"]:
        yield f"With half the cells it moves by L2 {own['l2']:.1e}, L1 {own['l1']:.1e}."


def _by_field(errors: Mapping[str, Mapping[str, float | None]], columns: Sequence[str]) -> list[str]:
    """A system's errors over the whole run, of which the table of blocks has the worst."""
    figures = {field: [own[name.lower()] for name in columns] for field, own in errors.items()}
    rows = (
        [field, *("" if each is None else f"{each:.2e}" for each in own)] for field, own in figures.items()
    )
    return aligned(["field", *columns], rows, ["field"])


def _aligned(rows: Sequence[dict[str, str]], columns: Sequence[str]) -> list[str]:
    """The last row is the total, which gets a rule above it too."""
    head, rule, *body, total = aligned(
        columns, ([row[name] for name in columns] for row in rows), ["stopped by"]
    )
    return [head, rule, *body, rule, total]


def _row(blocks: Sequence[dict[str, Any]]) -> dict[str, str]:
    """Cells by column. A column whose cells are all empty is left out of the table."""
    first, last = blocks[0], blocks[-1]
    name = f"{first['block']}" if first is last else f"{first['block']}-{last['block']}"
    reasons = [block["reason"] for block in blocks]
    estimates = [block["estimate"] for block in blocks if block["estimate"] is not None]
    bounds = [math.inf if block["bound"] is None else block["bound"] for block in blocks]
    return {
        "block": name if all(block["within_tolerance"] for block in blocks) else f"! {name}",
        "to t": f"{last['span'][1]:.4g}",
        **{key: f"{sum(block[key] for block in blocks):,}" for key in ("weights", "steps", "cells")},
        "seconds": f"{sum(block['seconds'] for block in blocks):.{2 if last['bound'] else 1}f}",
        "loss": f"{max(block['loss'] for block in blocks):.1e}",
        "bound": upper_limit(max(bounds)),
        "estimate": f"{max(estimates):.1e}" if estimates else "",
        **_errors(blocks),
        "stopped by": max(reasons, key=reasons.count),
    }


def _errors(entries: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    return {name: _largest(entries, name.lower()) for name in ("L2", "L1", "mass")}


def _largest(entries: Sequence[Mapping[str, Any]], key: str) -> str:
    """The largest error, or the most that it can be where the reference is too coarse to tell."""
    found = []
    for entry in entries:
        if (value := (entry["errors"] or {}).get(key)) is None:
            return ""
        is_limit = key != "mass" and entry["below_resolution"]
        found.append((value + entry["resolution"][key] if is_limit else value, is_limit))
    value, is_limit = max(found)
    return f"<{upper_limit(value)}" if is_limit else f"{value:.2e}"
