"""Reproduce the tables of Cai, Chen and Liu (arXiv:2105.11627), and print them in Markdown.

    .venv/bin/python -m scripts.paper.reproduce                          # every table
    .venv/bin/python -m scripts.paper.reproduce shock mesh --seeds 0 1 2
    .venv/bin/python -m scripts.paper.reproduce --solver default         # the default solver's rows
    .venv/bin/python -m scripts.paper.reproduce --solver faces --seeds 0 1 2   # those of configs/faces.yaml

Each run's errors are added to logs/paper.json as it ends, so after an interruption the same command resumes
from there, and tables that share a run share its result. Errors are the paper's: relative L2 over the
centroids of each block's cells.
"""

import argparse
import json
import statistics
import sys
import time
from dataclasses import dataclass, field
from functools import cache
from itertools import chain, product
from pathlib import Path
from typing import Any

import torch
import yaml

import lsnn_lightning as lsnn
from lsnn_lightning.mesh.blocks import slabs
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.reference.choice import exact_reference
from scripts.paper.weno import Weno

ROOT = Path(__file__).resolve().parents[2]
PAGE, PAGE_RESULTS = ROOT / "docs/paper.md", Path(__file__).with_name("results.json")
OWN_RESULTS = ROOT / "logs/paper.json"
BEGIN, END = "<!-- tables: written by scripts.paper.reproduce --publish -->", "<!-- end of tables -->"
REFERENCE_CELLS = 2000  # the paper's Δx = 0.001 for the sine, the one problem with no exact solution


@dataclass(frozen=True)
class Run:
    """A config of `configs/paper/` with some solver keys changed, and the paper's error in each block."""

    name: str
    config: str
    published: tuple[float, ...]
    changes: dict[str, Any] = field(default_factory=dict)

    def sections(self) -> dict[str, Any]:
        return yaml.safe_load((ROOT / "configs/paper" / f"{self.config}.yaml").read_text("utf-8"))

    def read(self) -> tuple[lsnn.Problem, dict[str, Any]]:
        config = self.sections()
        return lsnn.Problem(**config["problem"]), config["solver"] | self.changes

    def solvers(self) -> dict[str, str]:
        """Those that have a row. The studies of one setting would only repeat that of the faces."""
        names = {"paper": "reproduced", "faces": "faces", "default": "default solver"}
        return {solver: name for solver, name in names.items() if solver != "faces" or not self.changes}


def shipped(config: str, *published: float) -> Run:
    return Run(config, config, published)


def ramp(h: float, width: int, *published: float) -> Run:
    changes = {"blocks": 3, "h": h, "tau": h, "widths": [width, width]}
    return Run(f"ramp_eno_h{h}_w{width}", "ramp_eno", published, changes)


RAMP_ROE = shipped("ramp_roe", 0.008333, 0.017503, 0.025342, 0.036211, 0.061251, 0.068512)
RAMP_ENO = shipped("ramp_eno", 0.008958, 0.014842, 0.019282, 0.025562, 0.047431, 0.052606)
RAMP_THREE_BLOCKS = ramp(0.01, 10, 0.013946, 0.037891, 0.084728)
RAMP_FINEST = ramp(0.005, 10, 0.013121, 0.036501, 0.081209)
SINE = shipped("sine", 0.010461, 0.012517, 0.019772, 0.022574, 0.029011, 0.038852, 0.075888, 0.078581)

TABLES: dict[str, tuple[str, dict[str, Run]]] = {
    "shock": (
        "Burgers shock",
        {
            "Roe": shipped("shock_roe", 0.049553, 0.046321, 0.044123, 0.042621, 0.041182),
            "ENO": shipped("shock_eno", 0.030901, 0.030178, 0.028984, 0.028791, 0.032253),
        },
    ),
    "rarefaction": ("Rarefaction", {"Roe": shipped("rarefaction", 0.047435, 0.074521)}),
    "sine": ("Sine wave", {"ENO": SINE}),
    "quartic": (
        "Quartic flux",
        {"Roe": shipped("quartic", 0.035034, 0.036645, 0.036798, 0.037217, 0.037451)},
    ),
    "fluxes": ("Ramp: Roe against ENO", {"Roe": RAMP_ROE, "ENO": RAMP_ENO}),
    "blocks": ("Ramp: number of blocks, with ENO", {"3 blocks": RAMP_THREE_BLOCKS, "6 blocks": RAMP_ENO}),
    "mesh": (
        "Ramp: cell size, with ENO",
        {
            "h = 0.1": ramp(0.1, 10, 0.056712, 0.079633, 0.120129),
            "h = 0.05": ramp(0.05, 10, 0.029366, 0.064069, 0.115123),
            "h = 0.025": ramp(0.025, 10, 0.017376, 0.048971, 0.102844),
            "h = 0.01": RAMP_THREE_BLOCKS,
            "h = 0.005": RAMP_FINEST,
        },
    ),
    "width": (
        "Ramp: network width, with ENO and h = 0.005",
        {
            "2-4-4-1": ramp(0.005, 4, 0.021699, 0.047953, 0.095649),
            "2-7-7-1": ramp(0.005, 7, 0.017004, 0.040521, 0.088201),
            "2-10-10-1": RAMP_FINEST,
            "2-13-13-1": ramp(0.005, 13, 0.009895, 0.028159, 0.072244),
        },
    ),
}


class Results:
    """The errors and cost of finished runs, by solver, run and seed, kept in a JSON file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.records: list[dict[str, Any]] = json.loads(path.read_text("utf-8")) if path.exists() else []

    def of(self, run: Run, solver: str) -> list[dict[str, Any]]:
        return [record for record in self.records if (record["run"], record["solver"]) == (run.name, solver)]

    def drop(self, run: Run, solver: str) -> None:
        self.records = [record for record in self.records if record not in self.of(run, solver)]

    def add(self, record: dict[str, Any]) -> None:
        self.records.append(record)
        self.records.sort(key=lambda each: (each["solver"], each["run"], each["seed"]))
        self.path.parent.mkdir(exist_ok=True)
        draft = self.path.with_suffix(".tmp")
        draft.write_text("[\n" + ",\n".join(map(json.dumps, self.records)) + "\n]\n", "utf-8")
        draft.replace(self.path)


def timed(problem: lsnn.Problem, settings: dict[str, Any] | None, seed: int) -> tuple[lsnn.Solution, float]:
    """The solution, and the CPU seconds that it took."""
    started = time.process_time()
    solution = lsnn.solve(problem, solver=settings, seed=seed, trainer={"enable_progress_bar": False})
    return solution, time.process_time() - started


@cache
def by_other_solver(problem: str, solver: str, seed: int) -> tuple[lsnn.Solution, float]:
    """Its settings are its own, so one run serves every row on a problem (in JSON)."""
    faces = yaml.safe_load((ROOT / "configs/faces.yaml").read_text("utf-8"))["solver"]
    return timed(lsnn.Problem(**json.loads(problem)), faces if solver == "faces" else None, seed)


def measure(run: Run, solver: str, seed: int) -> dict[str, Any]:
    problem, settings = run.read()
    if solver == "paper":
        solution, seconds = timed(problem, settings, seed)
    else:
        solution, seconds = by_other_solver(json.dumps(run.sections()["problem"]), solver, seed)
    errors = [float(f"{error:.4g}") for error in block_errors(run, solution)]
    return {"solver": solver, "run": run.name, "seed": seed, "errors": errors, "cpu_seconds": round(seconds)}


def block_errors(run: Run, solution: lsnn.Solution) -> list[float]:
    """Relative L2 errors over the centroids of the run's blocks and cells, whichever solver was used."""
    problem, settings = run.read()
    reference, errors = exact_reference(problem) or Weno(problem.law(scaled=True), REFERENCE_CELLS), []
    for block in slabs(problem.lower, problem.upper, problem.t_end, settings["blocks"]):
        sides = zip(*block.boxes[0], (settings["h"], settings["tau"]), strict=True)
        grid = Grid.uniform(*block.boxes[0], tuple(round((b - a) / side) for a, b, side in sides))
        x, times = Cells((grid,)).patches()[0].centres()
        right = torch.stack([reference(x[:, None], t) for t in times.tolist()])
        with torch.no_grad():
            errors.append(float((solution(x, times[:, None]) - right).norm() / right.norm()))
    return errors


def shown(value: float, digits: int) -> str:
    least = 10**-digits
    return f"{value:.{digits}f}" if value >= least else f"< {least:.{digits}f}"


def rows(label: str, run: Run, results: Results) -> list[list[str]]:
    """The published errors, and each solver's median over the seeds that were run."""

    def worst(errors: list[float]) -> str:
        return shown(max(ours / theirs for ours, theirs in zip(errors, run.published, strict=True)), 2)

    lines = [[label, "published", "", *(shown(error, 4) for error in run.published)]]
    for solver, name in run.solvers().items():
        records = results.of(run, solver)
        if not records:
            lines.append(["", name, "not run"])
            continue
        errors = [statistics.median(each) for each in zip(*(r["errors"] for r in records), strict=True)]
        ratio = f"**{worst(errors)}**"
        if solver != "default":
            name += f", seed{'s' * (len(records) > 1)} " + " ".join(str(r["seed"]) for r in records)
        if len(records) > 1:
            ratio += f" ({', '.join(worst(r['errors']) for r in records)})"
        lines.append(["", name, ratio, *(shown(error, 4) for error in errors)])
    return lines


def markdown(table: str, results: Results) -> str:
    title, runs = TABLES[table]
    blocks = max(len(run.published) for run in runs.values())
    head = ["run", "source", "worst ratio", "block 1", *map(str, range(2, blocks + 1))]
    lines = [head, ["---"] * len(head), *(row for item in runs.items() for row in rows(*item, results))]
    text = "\n".join(f"| {' | '.join(line + [''] * (len(head) - len(line)))} |" for line in lines)
    return f"### {title} (`{table}`)\n\n{text}\n"


def page(results: Results) -> str:
    """The manual's page with every table brought up to date."""
    text = PAGE.read_text("utf-8")
    tables = (markdown(table, results) for table in TABLES)
    return "\n".join([text[: text.index(BEGIN)] + BEGIN + "\n", *tables, text[text.index(END) :]])


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of: {' '.join(TABLES)}")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="the default solver has none")
    parser.add_argument("--solver", choices=["paper", "faces", "default"], default="paper")
    parser.add_argument("--fresh", action="store_true", help="forget this solver's results in these tables")
    place = parser.add_mutually_exclusive_group()
    place.add_argument("--results", type=Path, default=OWN_RESULTS, help="default: logs/paper.json")
    place.add_argument(
        "--publish", action="store_true", help="use scripts/paper/results.json and update docs/paper.md"
    )
    args = parser.parse_args(words)
    if unknown := [name for name in args.tables if name not in TABLES]:
        parser.error(f"no table is called {unknown[0]}; choose from: {' '.join(TABLES)}")

    tables = {table: TABLES[table][1].values() for table in args.tables or TABLES}
    results = Results(PAGE_RESULTS if args.publish else args.results)
    if args.fresh:
        for run in chain(*tables.values()):
            results.drop(run, args.solver)
    for table, runs in tables.items():
        for seed, run in product([0] if args.solver == "default" else args.seeds, runs):
            if args.solver in run.solvers() and all(
                record["seed"] != seed for record in results.of(run, args.solver)
            ):
                print(f"{run.name}, {args.solver}, seed {seed} ...", file=sys.stderr, flush=True)
                results.add(measure(run, args.solver, seed))
                if args.publish:
                    PAGE.write_text(page(results), "utf-8")
        print(markdown(table, results), flush=True)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes from here.", file=sys.stderr)
        sys.exit(130)
    except (lsnn.InputError, lsnn.RunStoppedError) as error:
        sys.exit(f"error: {error}")
