"""Giving back the rims of wide crowns.

A tile that cannot see a tree's foot gives the rim of its crown to some other tree, or to none. The tile next
door has those points in its buffer. Where it saw the feet of both trees, its label is the better one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from forestseg.jobs.tiling import shelf
from forestseg.jobs.tiling.store import POINTS, Store
from forestseg.jobs.tiling.tasks import Task
from forestseg.scene import OTHER_VEGETATION, TREE

PIECES = "pieces"  # the layer whose `tree_id` is each point's piece
_STEM_ROOM = 0.5  # a stem this near the edge of a buffer may be cut, and counts as unseen


class Moves(NamedTuple):
    """Points that change their tree: their ascending `ids`, new `tree_id` and (n, 2) positions."""

    ids: np.ndarray
    tree_id: np.ndarray
    xy: np.ndarray


def tree_feet(tree_id: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """(trees + 1, 2) positions by id, from each piece's (P,) tree and (P, 3) lowest point: x, y, height."""
    order = lowest[:, 2].argsort(kind="stable")
    return lowest[order[np.unique(tree_id[order], return_index=True)[1]], :2]


def return_rims(
    store: Store,
    tasks: Sequence[Task],
    firsts: Sequence[int],
    tree_id: np.ndarray,
    feet: np.ndarray,
    sizes: np.ndarray,
) -> Moves:
    """Find the points that a better placed tile puts in another tree.

    Args:
        firsts: the number of each tile's first piece.
        tree_id: (P,) tree of each piece.
        feet, sizes: the position and the number of points of each tree, by its id.
    """
    sees = np.stack([task.box.grown(task.margin - _STEM_ROOM).holds(*feet.T) for task in tasks])
    sees[:, 0] = True
    tile_of = np.repeat(np.arange(len(tasks)), np.diff(firsts))
    found = []
    for task in tasks:
        ids = shelf.get(task.folder / "buffer", "ids")
        claimed = tree_id[shelf.get(task.folder / "buffer", "piece") + firsts[task.tile]]
        points = store.at(ids)
        held = points.column(PIECES, "tree_id")
        own = tree_id[held]
        better = sees[task.tile, claimed] & sees[task.tile, own] & ~sees[tile_of[held], claimed]
        better &= np.isin(points.column(PIECES, "classification"), (OTHER_VEGETATION, TREE))
        found.append(np.stack([ids[better], claimed[better], own[better]]))
    ids, claimed, own = np.concatenate(found, 1)
    ids, first = np.unique(ids, return_index=True)
    claimed, own = claimed[first], own[first]
    # A rim is the lesser part of a tree, and no tree may be left empty.
    keep = (2 * np.bincount(own, minlength=len(sizes)) < sizes)[own] | (own == 0)
    moved = store.at(ids[keep])
    return Moves(ids[keep], claimed[keep], np.stack([moved.column(POINTS, axis) for axis in "xy"], 1))
