"""Joining the pieces of a tree that neighbouring tiles have each labelled in their own core.

Pieces are numbered over all tiles. Each tile's first number stands for its points that are in no tree.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

_FOOT_HEIGHT = 0.5  # a piece that comes this near the ground has a foot there ...
_ONE_FOOT = 3.0  # ... and feet further apart than the widest stem are those of two trees


class Linked(NamedTuple):
    """Each piece's `tree_id` (0 for none), and the first id of each tile's trees, then one past the last."""

    tree_id: np.ndarray
    first_ids: np.ndarray


def link_pieces(
    tile: np.ndarray, core_points: np.ndarray, overlaps: pd.DataFrame, lowest: np.ndarray
) -> Linked:
    """Give the pieces of one tree one id. A tree belongs to the tile whose core holds its largest piece.

    Two pieces are one tree if each holds most of what the other has near their tiles' border. Asking it of
    both keeps a sliver from joining two trees. A piece that is left over, and lies mostly in its tile's
    buffer, is the rim of a crown whose stem that tile could not see: it follows its buffer points.

    Args:
        tile: (P,) ascending tile of each piece.
        core_points: (P,) points of each piece in its tile's core.
        overlaps: for the buffer points that their tile puts in the piece `seen` and the tile whose core holds
            them in the piece `held`: their number, `points`, and how many of them are `near` the border.
        lowest: (P, 3) x, y and height above ground of each piece's lowest point.
    """
    count = len(tile)
    is_tree = np.diff(tile, prepend=-1) == 0
    real = is_tree & (core_points > 0)

    mirrored = overlaps.rename(columns={"seen": "held", "held": "seen"})
    pairs = pd.concat([overlaps, mirrored]).groupby(["seen", "held"], as_index=False)["near"].sum()
    total = pairs.groupby([pairs["seen"], tile[pairs["held"]]])["near"].transform("sum")
    most = pairs[2 * pairs["near"] > total]
    mutual = most.merge(most, left_on=["seen", "held"], right_on=["held", "seen"], suffixes=("", "_back"))
    edges = mutual.sort_values("near", ascending=False, kind="stable")[["seen", "held"]].to_numpy(np.int64)
    edges = edges[real[edges].all(1)]

    buffer_points = np.bincount(overlaps["seen"], overlaps["points"], count)
    rim = real & (buffer_points > core_points) & ~np.isin(np.arange(count), edges)
    follows = overlaps.sort_values("points", kind="stable").drop_duplicates("seen", keep="last")
    follows = follows[rim[follows["seen"]]]
    joins = real[follows["held"]]
    edges = np.concatenate([edges, follows.loc[joins, ["seen", "held"]].to_numpy(np.int64)])
    real[follows.loc[~joins, "seen"]] = False
    edges = edges[real[edges].all(1)]

    return _numbered(_join(edges, lowest), real, tile, core_points)


def link_given(tile: np.ndarray, core_points: np.ndarray, numbers: np.ndarray) -> Linked:
    """As `link_pieces`, for pieces that have the (P,) numbers of their trees from the input; 0 is none."""
    return _numbered(
        np.unique(numbers, return_inverse=True)[1], (numbers > 0) & (core_points > 0), tile, core_points
    )


def _numbered(group: np.ndarray, real: np.ndarray, tile: np.ndarray, core_points: np.ndarray) -> Linked:
    by_size = np.flatnonzero(real)[np.argsort(-core_points[real], kind="stable")]
    largest = np.sort(by_size[np.unique(group[by_size], return_index=True)[1]])
    id_of_group = np.zeros(len(tile), np.int32)
    id_of_group[group[largest]] = np.arange(1, len(largest) + 1)
    return Linked(id_of_group[group], 1 + tile[largest].searchsorted(np.arange(tile[-1] + 2)))


def _join(edges: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """(P,) group of each piece, joined along the (E, 2) edges in turn, but never so that one has two feet.

    A tile that sees neither foot may take two crowns for one, which would otherwise make one tree of both.
    """
    groups = DisjointSet(range(len(lowest)))
    foot = np.where(lowest[:, 2:] < _FOOT_HEIGHT, lowest[:, :2], np.nan)
    for first, second in edges.tolist():
        feet = foot[[groups[first], groups[second]]]
        if not np.hypot(*(feet[0] - feet[1])) > _ONE_FOOT:
            groups.merge(first, second)
            foot[groups[first]] = feet[int(np.isnan(feet[0, 0]))]
    return np.array([groups[piece] for piece in range(len(lowest))])
