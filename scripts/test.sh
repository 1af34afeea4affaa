#!/usr/bin/env bash
# Lint, type-check and test. Arguments go to pytest: `scripts/test.sh -m slow` runs the long tests.
# They run in two processes, unless `-n` gives another number.
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/setup.sh
.venv/bin/ruff check .
.venv/bin/ruff format --check .
# mypy uses one core, so the tests start beside it.
.venv/bin/mypy &
.venv/bin/pytest --numprocesses 2 --dist worksteal "$@"
wait $!
