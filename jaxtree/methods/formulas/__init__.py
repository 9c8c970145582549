"""Contracts that need no lattice."""
