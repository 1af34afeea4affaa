"""Times and errors that the docs quote. Run one from the root: `python -m scripts.benchmarks.knots`."""
