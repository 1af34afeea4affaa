#!/usr/bin/env bash
# Train a ReLU network on the paper's shock, in a new folder under logs/. Arguments go to `lsnn fit`.
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/setup.sh
exec .venv/bin/python -m scripts.paper.demo "$@"
