"""Each contract's rules on the dated lattice."""
