"""`Auto`'s dated lattice. Start at `_lattice.py` for the walk, and `_contract.py` for its rules."""
