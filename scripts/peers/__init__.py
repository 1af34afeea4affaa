"""The benchmark beside DeepXDE and PyClaw: its problems, one module for each solver, and its output."""
