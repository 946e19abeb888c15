"""From the pieces that each tile labelled to the trees of the whole plot."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from forestseg.jobs.tiling import shelf
from forestseg.jobs.tiling.link import link_given, link_pieces
from forestseg.jobs.tiling.plan import Box
from forestseg.jobs.tiling.rims import PIECES, Moves, return_rims, tree_feet
from forestseg.jobs.tiling.store import Store
from forestseg.jobs.tiling.tasks import Notes, Task
from forestseg.scene import OTHER_VEGETATION, TREE

TREES = "trees"


def join_pieces(store: Store, tasks: Sequence[Task], notes: Sequence[Notes]) -> list[tuple[range, Box]]:
    """Add the layer `trees`, with `tree_id` and `classification`. Gives each tile's ids, and their box."""
    pieces = [note["pieces"] for note in notes]
    counts = [len(own["core_points"]) for own in pieces]
    firsts = np.cumsum([0, *counts]).tolist()
    store.add_layer(
        PIECES,
        [task.folder / "fields" for task in tasks],
        dict.fromkeys(["tree_id", "classification"]),
        lambda tile, name, values: values + firsts[tile] if name == "tree_id" else values,
    )

    core_points, lowest, low, high = (
        torch.cat([own[key] for own in pieces]).numpy() for key in ("core_points", "lowest", "low", "high")
    )
    tile = np.repeat(np.arange(len(tasks)), counts)
    if pieces[0]["given"] is None:
        overlaps = pd.concat([_overlaps(store, task, firsts[task.tile], firsts[-1]) for task in tasks])
        tree_id, first_ids = link_pieces(tile, core_points, overlaps, lowest)
        sizes = np.bincount(tree_id, core_points)
        moves = return_rims(store, tasks, firsts, tree_id, tree_feet(tree_id, lowest), sizes)
    else:  # The user's trees stay as they are, however their parts lie.
        numbers = np.concatenate([np.r_[0, own["given"].numpy()] for own in pieces])
        tree_id, first_ids = link_given(tile, core_points, numbers)
        moves = Moves(np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros((0, 2)))

    def trees_of(chunk: int) -> dict[str, np.ndarray]:
        ids, classes = (
            tree_id[store.column(PIECES, chunk, "tree_id")],
            store.column(PIECES, chunk, "classification"),
        )
        run = slice(*moves.ids.searchsorted(store.starts[chunk : chunk + 2]))
        ids[moves.ids[run] - store.starts[chunk]] = moves.tree_id[run]
        classes = np.where(classes == TREE, np.uint8(OTHER_VEGETATION), classes)
        return {"tree_id": ids, "classification": np.where(ids > 0, np.uint8(TREE), classes)}

    store.derive_layer(TREES, trees_of)
    return _groups(first_ids, np.r_[tree_id, moves.tree_id], np.r_[low, moves.xy], np.r_[high, moves.xy])


def _groups(
    first_ids: np.ndarray, tree_id: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[tuple[range, Box]]:
    """Each tile's run of ids, and a box around the parts of its trees, which lie between `low` and `high`."""
    groups = []
    for first, stop in zip(first_ids.tolist(), first_ids[1:].tolist(), strict=False):
        own = (tree_id >= first) & (tree_id < stop)
        west, south = low[own].min(0).tolist() if own.any() else (0.0, 0.0)
        east, north = high[own].max(0).tolist() if own.any() else (0.0, 0.0)
        groups.append((range(first, stop), Box(west, east, south, north).grown(0.1)))
    return groups


def _overlaps(store: Store, task: Task, first: int, count: int) -> pd.DataFrame:
    seen = shelf.get(task.folder / "buffer", "piece").astype(np.int64) + first
    held = store.at(shelf.get(task.folder / "buffer", "ids")).column(PIECES, "tree_id")
    pair, keys = pd.factorize(seen * count + held)
    near = np.bincount(pair[shelf.get(task.folder / "buffer", "near")], minlength=len(keys))
    return pd.DataFrame(
        {"seen": keys // count, "held": keys % count, "points": np.bincount(pair), "near": near}
    )
