#!/usr/bin/env bash
# Make .venv and install the project into it. Does nothing while pyproject.toml is unchanged.
set -euo pipefail
cd "$(dirname "$0")/.."

if cmp -s pyproject.toml .venv/installed.toml; then exit 0; fi
install() { .venv/bin/python -m pip install --quiet --disable-pip-version-check "$@"; }

echo "Set-up 1/3: making .venv"
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
echo "Set-up 2/3: installing PyTorch, which may take a few minutes"
# Torch goes first and pinned: left to the resolver, it brings gigabytes of CUDA libraries.
install torch==2.13.0
echo "Set-up 3/3: installing Lightning and the rest, and compiling the kernels"
install --editable ".[dev]"
cp pyproject.toml .venv/installed.toml
echo "Set-up done in $SECONDS s"
