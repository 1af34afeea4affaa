"""`method: mesh`: second-order finite volumes for any law. Start reading at solver.py."""
