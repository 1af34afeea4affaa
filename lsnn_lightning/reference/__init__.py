"""Solutions to measure errors against: formulas, and runs of the solvers. Training never sees them."""
