"""`method: trained_knots`: a ReLU network in 1D whose knots are trained by least squares, slab by slab."""
