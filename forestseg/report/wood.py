"""The cylinders that the page draws over the chosen tree's points."""

import numpy as np
import pandas as pd

from forestseg.report.packing import Array, Json, fair_quota, pack, pack_starts

ENDS = ["x0", "y0", "z0", "x1", "y1", "z1"]

_CYLINDERS = 120_000  # of 15 bytes each


def thickest_cylinders(cylinders: pd.DataFrame, row_of_tree: Array, feet: Array) -> Json:
    """The listed trees' cylinders; where they are too many, the thickest of each tree.

    Args:
        cylinders: the table, about the cloud's origin.
        feet: (T, 3) of the listed trees. The ends are given from there, in units of `step`.
    """
    row = row_of_tree[cylinders["tree_id"].to_numpy(int)] - 1
    radius = cylinders["radius_m"].to_numpy(float)
    order = np.flatnonzero((row >= 0) & np.isfinite(radius))
    order = order[np.argsort(row[order] + 1 / (2 + radius[order]), kind="stable")]
    sizes = np.bincount(row[order], minlength=len(feet))
    rank = np.arange(len(order)) - (sizes.cumsum() - sizes)[row[order]]
    order = order[rank < fair_quota(sizes, _CYLINDERS)]
    kept = cylinders.iloc[order]
    ends = np.nan_to_num(kept[ENDS].to_numpy(float) - np.tile(feet[row[order]], 2))
    step = float(np.abs(ends).max(initial=1)) / 32767
    return {
        "step": step,
        "ends": pack(np.rint(ends / step), "i2"),
        "radius": pack(np.rint(1e4 * radius[order]).clip(0, 65535), "u2"),  # tenths of a millimetre
        "measured": pack(kept["measured"].to_numpy() > 0, "u1"),
        "starts": pack_starts(row[order], len(feet)),
        "counts": pack(sizes, "u4"),
    }
