"""The lattice for contracts with dates, barriers, curves or local vol."""
