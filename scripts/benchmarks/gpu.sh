#!/usr/bin/env bash
# On a machine with a CUDA GPU: run the tests that need one, then time both recipes and the mesh on it beside the CPU.
set -euo pipefail
cd "$(dirname "$0")/../.."

scripts/setup.sh
.venv/bin/python -c 'import sys, torch; sys.exit(None if torch.cuda.is_available() else "torch finds no CUDA GPU")'
.venv/bin/pytest -m gpu
.venv/bin/python -m scripts.benchmarks.devices gpu mesh
