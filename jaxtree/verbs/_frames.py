"""A verb's results as a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np


def frame_of(columns: Mapping[str, Any]) -> Any:
    """One row for each contract. A batch of several axes gets an index of as many levels."""
    import pandas as pd

    shape = np.shape(next(iter(columns.values())))
    index = pd.MultiIndex.from_product([range(size) for size in shape]) if len(shape) > 1 else None
    found = {
        "_".join([name, *(str(share + 1) for share in shares)]): np.asarray(x)[..., *shares].ravel()
        for name, x in columns.items()
        if x is not None
        for shares in np.ndindex(np.shape(x)[len(shape) :])
    }
    return pd.DataFrame(found, index)
