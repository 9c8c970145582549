"""Methods for contracts whose value depends on more than spot and time."""

from jaxtree.methods.exotic._asian import EarlyAsian, EuropeanAsian
from jaxtree.methods.exotic._compound import Geske
from jaxtree.methods.exotic._lookback import EarlyLookback, EuropeanLookback

# The quicker of each pair comes first.
EXOTIC_METHODS = (EuropeanAsian, EarlyAsian, EuropeanLookback, EarlyLookback, Geske)
