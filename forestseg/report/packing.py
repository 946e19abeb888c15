"""Arrays as JSON that the page turns back into typed arrays."""

import base64
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Json = dict[str, Any]


def pack(values: ArrayLike, dtype: str) -> Json:
    """The values, flattened, as little-endian `u1`, `u2`, `i2`, `u4`, `f4` or `f8` in base 64."""
    raw = np.ascontiguousarray(values, dtype=f"<{dtype}").tobytes()
    return {"dtype": dtype, "base64": base64.b64encode(raw).decode("ascii")}


def pack_starts(group: Array, count: int) -> Json:
    """Where each of `count` groups starts in the ascending (N,) `group`, and then N."""
    return pack(np.searchsorted(group, np.arange(count + 1)), "u4")


def fair_quota(sizes: Array, budget: int) -> int:
    """The most that each group may keep for all to stay within the budget: small groups keep everything."""
    ordered = np.sort(sizes)
    left = (budget - (np.cumsum(ordered) - ordered)) // np.arange(len(ordered), 0, -1)
    over = np.flatnonzero(ordered > left)
    return int(left[over[0]]) if len(over) else int(ordered.max(initial=0))


def evenly(group: Array, count: int, budget: int) -> Array:
    """The indices of at most `budget` evenly spread members of the ascending (N,) groups in [0, count)."""
    sizes = np.bincount(group, minlength=count)
    quota = fair_quota(sizes, budget)
    rank = np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]
    return np.flatnonzero(rank * quota % sizes[group] < quota)
