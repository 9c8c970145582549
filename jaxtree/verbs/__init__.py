"""Price, Greeks, implied vol and the visible lattice."""
