"""Fast, differentiable option pricing on binomial and trinomial lattices."""

from jaxtree._contracts import AssetOrNothing, Barrier, Bermudan, CashOrNothing, Option
from jaxtree._greeks import Greeks, greeks
from jaxtree._market import Curve, Dividends, Market, VolCurve
from jaxtree._pricing import price
from jaxtree.engine._devices import use_devices
from jaxtree.trees._auto import Auto, LocalVol
from jaxtree.trees._binomial import *
from jaxtree.trees._brogi import Brogi
from jaxtree.trees._trinomial import *

__version__ = "0.1.0"
