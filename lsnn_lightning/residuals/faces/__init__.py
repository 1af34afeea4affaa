"""`residual: faces`: balances of mass and entropy from exact integrals over the cells' faces, in 1D."""
