"""A lattice on two or three shares."""
