"""The loss on sampled cells: small cells that crowd where the network is steep, and then shrink."""
