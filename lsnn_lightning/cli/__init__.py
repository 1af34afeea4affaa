"""The `lsnn` command.

commands.py         the parser, `main`, and the short commands
fit_command.py      `lsnn fit` and `lsnn calibrate`: merges configs and options, before the heavy imports
lightning_cli.py    reads the `trainer:` section, runs, and gives the exit status
parser_errors.py    says in one line why that section is refused
process_setup.py    signals, warnings and garbage collection of the whole process
"""

from lsnn_lightning.cli.commands import main

__all__ = ["main"]
