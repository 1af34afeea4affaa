"""Seeded random problems with known answers, which test the bound in 1D and the estimate in 2D and 3D."""
