"""The `lsnn` command. Torch is imported only once a command needs it, so the others answer at once."""

import argparse
import contextlib
import math
import os
import re
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import lsnn_lightning
from lsnn_lightning import examples
from lsnn_lightning.cli.process_setup import (
    find_own_modules,
    heavy_imports,
    plain_messages,
    prompt_signals,
    say,
)
from lsnn_lightning.errors import InputError, printable, suggest
from lsnn_lightning.io.layout import CONFIG_FILE, PICTURE_FILE, PICTURES_FOLDER
from lsnn_lightning.io.terminal import show
from lsnn_lightning.runs.guards import check_no_way_out, check_not_of_a_run

FAILED, BAD_INPUT = 1, 2
FIT_NOTES = """\
Any key of the config can also be given as an option, which then wins:
  --seed_everything 1     --problem.t_end 2     --solver.method sampled
  --trainer.devices 2 --trainer.strategy ddp    --trainer.max_time 00:01:00:00
--print_config lists the keys; --trainer.help explains Lightning's.

exit status: 0 solved, 1 stopped early, 2 bad input, 3 saved but short of the
tolerance, 130 after Ctrl-C, 143 after SIGTERM"""
CALIBRATE_NOTES = """\
The config has the first guesses in `problem.parameters`, and a section such as
  calibrate:
    unknowns: {vmax: [5, 60]}
    data: [{file: loops.csv, measures: flux, window: 60, sigma: 0.05}]
To start: lsnn examples fit_road > road.yaml && lsnn calibrate --config road.yaml
Any key can also be given as an option, as in --calibrate.starts 8.

exit status: 0 fitted, 1 stopped early, 2 bad input, 3 saved, but the data do
not settle every unknown or the fit or its solve fell short, 130 after Ctrl-C,
143 after SIGTERM"""
SWEEP_NOTES = """\
The config names the parameters in `problem.parameters`, and has a section such as
  sweep:
    samples: 1000
    parameters: {a: [0.5, 2], k: {choose: [1, 2, 3]}, nu: {log: [1e-3, 1e-1]}}
    grid: {x: 1024, t: 201}
To start: lsnn examples sweep_waves > waves.yaml && lsnn sweep --config waves.yaml
Any key can also be given as an option, as in --sweep.samples 20.

exit status: 0 all samples meet the tolerance, 1 stopped early, 2 bad input,
3 saved, but some samples failed or fell short, 130 after Ctrl-C, 143 after SIGTERM"""


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options, rest = parser.parse_known_args(_join_values(sys.argv[1:] if arguments is None else arguments))
    if rest and options.command not in (_fit, _calibrate, _sweep):
        parser.error(f"unrecognized arguments: {printable(' '.join(rest))}")
    options.rest = rest
    try:
        with prompt_signals(), plain_messages():
            return options.command(options) or 0
    except InputError as error:
        say(f"error: {error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return FAILED


def _join_values(words: Sequence[str]) -> list[str]:
    """`--a.b value` as `--a.b=value`, or argparse would take `-cos(x)` or `-1e3` for an option."""
    joined: list[str] = []
    for word in words:
        if (
            joined
            and re.fullmatch(r"--gauge|--\w+\.(?!help$)[^=]+", joined[-1])
            and not word.startswith("--")
        ):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lsnn",
        description="Solve conservation laws with least-squares ReLU networks.",
        epilog="To start: lsnn examples relu_shock > shock.yaml && lsnn fit --config shock.yaml",
    )
    parser.add_argument("--version", action="version", version=f"lsnn {lsnn_lightning.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(action: Any, summary: str, **more: Any) -> argparse.ArgumentParser:
        name, sentence = action.__name__.strip("_"), f"{summary[0].upper()}{summary[1:]}."
        subparser = commands.add_parser(name, help=summary, description=sentence, allow_abbrev=False, **more)
        subparser.set_defaults(command=action)
        return subparser

    raw = argparse.RawDescriptionHelpFormatter
    for action, summary, notes in (
        (_fit, "solve the problem in a config file", FIT_NOTES),
        (_calibrate, "fit a problem's parameters to measurements", CALIBRATE_NOTES),
    ):
        _add_run_options(command(action, summary, epilog=notes, formatter_class=raw).add_argument)

    summary = "make a data set of solutions for many values of the parameters"
    _add_run_options(add := command(_sweep, summary, epilog=SWEEP_NOTES, formatter_class=raw).add_argument)
    add("--workers", type=int, metavar="N", help="processes that solve (default: one for each core)")

    add = command(_examples, "list the shipped configs, or print one").add_argument
    add("name", nargs="?", metavar="NAME")

    add = command(_plot, "draw pictures of a run").add_argument
    add("folder", type=Path, metavar="DIR", help="the run's folder")
    add("--out", type=Path, metavar="DIR", help="where to put them (default: `pictures` in the run's folder)")
    add("--times", nargs="+", metavar="T", help="those of the traces and fields; with a clock, also dates")
    add("--frames", type=int, metavar="N", help="frames of the animation; 0 leaves it out")
    add("--overwrite", action="store_true", help="replace pictures that are in --out already")
    _add_reading_options(add)

    add = command(_export, "write a run's solution on a grid, or at a gauge").add_argument
    add("folder", type=Path, metavar="DIR", help="the run's folder")
    add("file", type=Path, metavar="FILE", help="ends in .csv, .npz, .nc, .vtk or .pvd")
    add("--points", type=int, nargs="+", metavar="N", help="points along every axis, or along each")
    add("--times", nargs="+", metavar="T", help="the times to write; with a clock, also dates")
    add("--levels", type=int, metavar="N", help="or so many evenly spaced times")
    add(
        "--means", action="store_true", help="in 1D, exact means over equal cells, which --points then counts"
    )
    add("--gauge", type=float, metavar="X", help="in 1D, a .csv of value, flux and what has passed at X")
    add("--overwrite", action="store_true", help="replace FILE if it exists, unless it is a run's own")
    _add_reading_options(add)
    return parser


def _add_run_options(add: Callable[..., object]) -> None:
    add(
        "-c",
        "--config",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a YAML or JSON file with a `problem:` section; the keys of a second file win",
    )
    add("--out", type=Path, metavar="DIR", help="a new folder for the run (default: one under logs/)")
    add("--resume", action="store_true", help="continue the run in DIR, or the config's latest under logs/")
    add("--print_config", action="store_true", help="print the config with all its defaults, and stop")
    _add_allow_import(add)


def _add_reading_options(add: Callable[..., object]) -> None:
    add(
        "--at",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="the value of a parameter that the run varies (default: the problem's own)",
    )
    _add_allow_import(add)


def _add_allow_import(add: Callable[..., object]) -> None:
    add(
        "--allow_import",
        action="append",
        default=[],
        metavar="MODULE",
        help="let a `class_path` name classes of this module too, and let it register a method",
    )


def _fit(options: argparse.Namespace) -> int:
    from lsnn_lightning.cli.fit_command import fit

    return fit(options)


def _calibrate(options: argparse.Namespace) -> int:
    from lsnn_lightning.cli.fit_command import fit

    return fit(options, calibrating=True)


def _sweep(options: argparse.Namespace) -> int:
    from lsnn_lightning.cli.sweep_command import sweep

    return sweep(options)


def _examples(options: argparse.Namespace) -> None:
    texts = examples.texts()
    if options.name is None:
        for name, text in texts.items():
            mark = "trains" if examples.trains(text) else ""
            print(f"{name:{max(map(len, texts))}}  {mark:6}  {text.splitlines()[0].lstrip('# ')}")
    elif options.name in texts:
        print(texts[options.name], end="")
    else:
        raise InputError(f"{options.name}: no such example. {suggest(options.name, texts)}")


def _plot(options: argparse.Namespace) -> None:
    if options.folder.is_file():
        raise InputError(f"{options.folder}: expected a run's folder, not a file")
    with heavy_imports():
        from lsnn_lightning.io.config_text import read_config
        from lsnn_lightning.reporting.plot import FRAMES, plot

    if options.out:
        check_not_of_a_run(options.out / PICTURE_FILE)
    else:
        check_no_way_out(options.folder, [PICTURES_FOLDER])
    solution, problem = _load(options), None
    try:
        problem = lsnn_lightning.Problem.from_dict(read_config(options.folder / CONFIG_FILE).get("problem"))
        problem = problem.with_parameters(solution.values) if solution.ranges else problem
    except InputError as error:  # a problem stated with Python callables cannot be read back
        say(f"warning: drawing without a reference. {error}")
    frames = FRAMES if options.frames is None else options.frames
    show(
        plot(
            solution,
            options.folder,
            problem,
            options.out,
            _times(options, solution),
            frames,
            options.overwrite,
        )
    )


def _export(options: argparse.Namespace) -> None:
    with heavy_imports():
        from lsnn_lightning.reporting.export import export, export_gauge

    if options.gauge is not None and (options.points or options.means):
        raise InputError("--gauge: is one place, so it takes neither --points nor --means")
    if options.times and options.levels is not None:
        raise InputError("--levels: give either it or --times")
    solution = _load(options)
    times = _times(options, solution) or options.levels
    check_not_of_a_run(options.file)
    if options.file.exists() and options.file.samefile(options.folder):
        raise InputError(f"{options.file}: is the solution that is being exported; choose another name")
    if options.gauge is None:
        show([export(solution, options.file, options.points, times, options.means, options.overwrite)])
    else:
        show([export_gauge(solution, options.file, options.gauge, times, options.overwrite)])


def _times(options: argparse.Namespace, solution: "lsnn_lightning.Solution") -> list[float]:
    """A date and its time of day may have been typed without quotes round them."""
    from lsnn_lightning.io.clock import read_time
    from lsnn_lightning.io.dates import date_columns

    words, times = list(options.times or ()), []
    while words:
        count = len(date_columns(words, 0))
        times.append(read_time("--times", " ".join(words[:count]), solution.clock))
        del words[:count]
    return times


def _load(options: argparse.Namespace) -> "lsnn_lightning.Solution":
    from lsnn_lightning.functions.formula import number
    from lsnn_lightning.functions.parameters import Parameters
    from lsnn_lightning.runs.folder import RunFolder

    folder, allowed = options.folder, options.allow_import
    if not folder.exists():
        raise InputError(f"{folder}: no such folder")
    find_own_modules(allowed)
    try:
        solution = lsnn_lightning.load(folder, allow_import=allowed)
    except (FileNotFoundError, ValueError) as error:
        raise InputError(str(error)) from error
    with contextlib.suppress(InputError):  # the solution is of use even if the rest is damaged
        identity = RunFolder(folder).identity()
        if identity and not math.isclose(solution.t_end, identity["problem"]["t_end"]):
            say(f"warning: the run is unfinished, and reaches only t = {solution.t_end:g}")
    pairs = (word.partition("=")[::2] for word in options.at)
    timed = Parameters(clock=solution.clock)
    return solution.at(**{name.strip(): number(f"--at {name}", value, timed) for name, value in pairs})
