"""The paper's loss: a numerical flux between the centroids of equal cells."""
