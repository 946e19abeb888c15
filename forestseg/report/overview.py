"""The thinned cloud behind the 3D view and the side view of each tree."""

from collections.abc import Mapping

import numpy as np

from forestseg.report.colours import DISTINCT
from forestseg.report.packing import Array, Json, fair_quota, pack, pack_starts
from forestseg.scene import BUILDING, BUILT, GROUND, NOISE

BYTES_PER_POINT = 9

_BACKGROUND_SHARE = 0.2  # of the budget, for the ground and what is in no listed tree
_CANDIDATES = 2  # points drawn for each one kept, so that sparse places can be favoured
_CROWDING_CELL = 0.3


def overview(xyz: Array, points: Mapping[str, Array], row_of_tree: Array, budget: int) -> Json:
    """At most `budget` of the (N, 3) points, grouped by tree, with what colours them.

    Args:
        points: the (N,) outputs of the run.
        row_of_tree: for each `tree_id`, one more than its row in the page's table; 0 for none.
    """
    groups = int(row_of_tree.max()) + 1
    chosen, group = _thin(xyz, points, row_of_tree, groups, budget)
    xyz, height = xyz[chosen], points["height_above_ground"][chosen]
    low = xyz.min(0) if len(xyz) else np.zeros(3)
    size = np.maximum(xyz.max(0) - low, 1e-3) if len(xyz) else np.ones(3)
    tallest = float(height.max(initial=1.0))
    # Bit 0 is ground, bit 1 wood, and the rest one more than the branch's colour.
    marks = (points["classification"][chosen] == GROUND).astype(np.uint8)
    if "wood" in points:
        marks |= (points["wood"][chosen] > 0).astype(np.uint8) << 1
    if "branch_id" in points:
        branch = points["branch_id"][chosen]
        marks |= np.where(branch > 0, branch % len(DISTINCT) + 1, 0).astype(np.uint8) << 2
    kind = points["kind"][chosen] if "kind" in points else 0
    return {
        "low": low.tolist(),
        "size": size.tolist(),
        "tallest": tallest,
        "xyz": pack(np.rint((xyz - low) / size * 65535), "u2"),
        "height": pack(np.rint(height.clip(min=0) / tallest * 255), "u1"),
        "marks": pack(marks, "u1"),
        "kind": pack(np.where(points["classification"][chosen] == BUILDING, BUILT, kind), "u1"),
        "starts": pack_starts(group, groups),
    }


def _thin(
    xyz: Array, points: Mapping[str, Array], row_of_tree: Array, groups: int, budget: int
) -> tuple[Array, Array]:
    """The chosen points and their ascending groups."""
    group = row_of_tree[points["tree_id"]]
    group[points["classification"] == NOISE] = groups
    sizes = np.bincount(group, minlength=groups + 1)
    background = min(sizes[0], max(int(_BACKGROUND_SHARE * budget), budget - sizes[1:-1].sum()))
    quota = np.append(background, _tree_quotas(sizes[1:-1], budget - background))

    rng = np.random.default_rng(0)
    chance = np.append(_CANDIDATES * quota / sizes[:-1].clip(min=1), 0).astype(np.float32)
    drawn = np.flatnonzero(rng.random(len(group), np.float32) < chance[group])
    group = group[drawn]
    # A scan is far denser near the scanner, so a point's lot is worse the more crowded its place.
    cells: Array = np.floor(xyz[drawn] / _CROWDING_CELL).astype(np.int64)
    cells = cells @ [73856093, 19349663, 83492791] % 4194301
    lot = rng.random(len(drawn)) * np.sqrt(np.bincount(cells)[cells])
    order = np.argsort(group + lot / (lot + 1))
    drawn, group = drawn[order], group[order]
    keep = np.arange(len(group)) - np.searchsorted(group, np.arange(groups))[group] < quota[group]
    return drawn[keep], group[keep]


def _tree_quotas(sizes: Array, budget: int) -> Array:
    """Half the budget is shared equally, for the side views; the rest by size, for an even 3D view."""
    equal = sizes.clip(max=fair_quota(sizes, budget // 2))
    rest = sizes - equal
    return equal + (rest * min((budget - equal.sum()) / max(rest.sum(), 1), 1)).astype(np.int64)
