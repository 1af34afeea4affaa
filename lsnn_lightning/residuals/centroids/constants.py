"""The tuned numbers of the centroid residuals, each with its reason."""

# Cells in a chunk on a CPU: enough to hide the cost of calling torch, few enough to stay in cache.
CHUNK_CELLS = 2**15
# A CPU keeps the points between steps for up to this many cells (some 200 MB in 3D).
KEPT_CELLS = 2**20
# Cells count as equal within this part of their side: above the rounding of edges, below any real grading.
UNEVEN_SIDE = 1e-3
# A face this near the domain's side, in cells, lies on it. Any other face is a whole cell away.
ON_SIDE = 1 / 4
# Small enough that the wave speed only settles exact ties, large enough to stay a normal float32.
TIE_BREAK = 1e-30
