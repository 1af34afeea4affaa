"""The `lsnn` command.

commands.py         the parser, `main`, and the short commands
configs.py          merges configs and options, before the heavy imports
fit_command.py      `lsnn fit` and `lsnn calibrate`
sweep_command.py    `lsnn sweep`
lightning_cli.py    reads the `trainer:` section, runs, and gives the exit status
parser_errors.py    says in one line why that section is refused
process_setup.py    signals, warnings and garbage collection of the whole process
"""

from lsnn_lightning.cli.commands import main

__all__ = ["main"]
