#!/usr/bin/env bash
# Make .venv and install the project into it. Does nothing while pyproject.toml and the C are unchanged.
set -euo pipefail
cd "$(dirname "$0")/.."

# What was built counts too, so that a checkout which has lost it builds again.
state() {
    find pyproject.toml scripts/install/*.py lsnn_lightning -type f \
        \( ! -path 'lsnn_lightning/*' -o -name '*.[ch]' -o -name library.so -o -name _ffi.py \) -exec cksum {} + | sort
}
if state | cmp -s - .venv/installed; then exit 0; fi
install() { .venv/bin/python -m pip install --quiet --no-compile --disable-pip-version-check "$@"; }

echo "Set-up 1/3: making .venv"
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
echo "Set-up 2/3: installing PyTorch, which may take a few minutes"
# Torch goes first and pinned: left to the resolver, it brings gigabytes of CUDA libraries.
install torch==2.13.0
echo "Set-up 3/3: installing Lightning and the rest, and compiling the kernels"
install --editable ".[dev]"
# pip would compile to bytecode on one core, and the packages' own tests too. Like pip, skip a file that fails.
.venv/bin/python -m compileall -qq -j 0 -x '/(tests|testing/_internal)/' .venv/lib lsnn_lightning || true
state > .venv/installed
echo "Set-up done in $SECONDS s"
