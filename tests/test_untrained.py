"""A test of a trained method's accuracy must owe its pass to training, and not to the initial guess."""

import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_every_test_of_accuracy_fails_when_training_is_switched_off():
    command = [sys.executable, "-m", "pytest", "-m", "trained", "--untrained", "-q", "--tb=no", "-rp"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    summary = done.stdout.splitlines()[-1]
    assert re.match(r"\d+ failed", summary) and not re.search("passed|error", summary), done.stdout
