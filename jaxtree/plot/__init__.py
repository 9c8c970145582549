"""Pictures. Each function takes a matplotlib axis as `ax`, or makes one, and returns it."""

from jaxtree.plot._curves import convergence, greeks, pnl
from jaxtree.plot._fit import local_vol, report, residuals, smile
from jaxtree.plot._reports import vega, waterfall
from jaxtree.plot._tree import boundary, lattice

__all__ = [
    "boundary",
    "convergence",
    "greeks",
    "lattice",
    "local_vol",
    "pnl",
    "report",
    "residuals",
    "smile",
    "vega",
    "waterfall",
]
