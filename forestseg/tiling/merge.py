"""Putting together what the tiles found, after each pass."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from forestseg.ops.raster import Raster
from forestseg.scene import StandModel, Table
from forestseg.stand.products import leaf_profile
from forestseg.tiling import shelf
from forestseg.tiling.link import link_pieces
from forestseg.tiling.mosaic import mosaic, put_raster
from forestseg.tiling.passes import MEASURED, PIECES, SURFACES, TREES, Notes, Task
from forestseg.tiling.plan import Box
from forestseg.tiling.rims import return_rims, tree_feet
from forestseg.tiling.store import Store

_CM2_PER_M2 = 1e4
# Where a tile's raster stops short of its core: the full terrain goes on level, and nothing is interior.
_FILLS = {"ground": None, "interior": 0.0}


def merge_rasters(tasks: Sequence[Task], notes: Sequence[Notes]) -> dict[str, Raster]:
    """Each of the tiles' rasters as one."""
    cores = [task.box for task in tasks]
    return {
        name: mosaic([Raster(**note["rasters"][name]) for note in notes], cores, _FILLS.get(name, math.nan))
        for name in notes[0]["rasters"]
    }


def merge_surfaces(store: Store, tasks: Sequence[Task], notes: Sequence[Notes]) -> dict[str, Raster]:
    """Store the rasters that later passes need, and give those that belong to the result."""
    rasters = merge_rasters(tasks, notes)
    with shelf.whole_folder(store.folder / SURFACES) as new:
        for name in _FILLS:
            put_raster(new / name, rasters.pop(name))
    return rasters


def merge_pieces(store: Store, tasks: Sequence[Task], notes: Sequence[Notes]) -> list[tuple[range, Box]]:
    """Add the layers `pieces` and `trees` to the store. Gives the ids of each tile's trees, and their box."""
    counts = [len(note["core_points"]) for note in notes]
    firsts = np.cumsum([0, *counts]).tolist()
    folders = [task.folder for task in tasks]
    names = ["piece", "classification", "height_above_ground"]
    names += ["wood_probability"] if shelf.has(folders[0], "wood_probability") else []
    store.add_layer(
        PIECES,
        folders,
        names,
        lambda tile, name, values: values + firsts[tile] if name == "piece" else values,
    )

    overlaps = pd.concat([_overlaps(store, task, firsts[task.tile], firsts[-1]) for task in tasks])
    core_points, lowest, low, high = (
        torch.cat([note[key] for note in notes]).numpy() for key in ("core_points", "lowest", "low", "high")
    )
    tree_id, first_ids = link_pieces(np.repeat(np.arange(len(tasks)), counts), core_points, overlaps, lowest)
    sizes = np.bincount(tree_id, core_points)
    moves = return_rims(store, tasks, firsts, tree_id, tree_feet(tree_id, lowest), sizes)

    def trees_of(chunk: int) -> np.ndarray:
        ids = tree_id[store.column(PIECES, chunk, "piece")]
        run = slice(*moves.ids.searchsorted(store.starts[chunk : chunk + 2]))
        ids[moves.ids[run] - store.starts[chunk]] = moves.tree_id[run]
        return ids

    store.derive_layer(TREES, "tree_id", trees_of)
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
    seen = shelf.get(task.folder, "buffer_piece").astype(np.int64) + first
    held = store.at(shelf.get(task.folder, "buffer_ids")).column(PIECES, "piece")
    pair, keys = pd.factorize(seen * count + held)
    near = np.bincount(pair[shelf.get(task.folder, "buffer_near")], minlength=len(keys))
    return pd.DataFrame(
        {"seen": keys // count, "held": keys % count, "points": np.bincount(pair), "near": near}
    )


def merge_measurements(store: Store, tasks: Sequence[Task], notes: Sequence[Notes]) -> dict[str, Table]:
    """Add the layer `measured` to the store, and give the tables, with branches numbered over all tiles."""
    tables = [note["tables"] for note in notes]
    before = np.cumsum(
        [0, *(len(own["branches"]["branch_id"]) if "branches" in own else 0 for own in tables)]
    )

    def renumbered(tile: int, name: str, values: Any) -> Any:
        return values + int(before[tile]) * (values > 0) if name in ("branch_id", "parent_id") else values

    store.add_layer(MEASURED, [task.folder for task in tasks], notes[0]["fields"], renumbered)
    return {
        name: _joined(
            [
                {key: renumbered(tile, key, own[name][key]) for key in own[name]}
                for tile, own in enumerate(tables)
            ]
        )
        for name in tables[0]
    }


def merge_stands(tasks: Sequence[Task], notes: Sequence[Notes], count: int) -> StandModel:
    """The model of the whole stand, whose `count` trees the tiles share. The voxels stay on disk."""
    rasters = merge_rasters(tasks, notes)
    leaf_area = torch.zeros(count, dtype=torch.float64, device="cpu")
    for note in notes:
        leaf_area.index_add_(0, note["tree_id"] - 1, note["leaf_area"].double())
    placed = [name for name, table in notes[0]["tables"].items() if "x" in table]
    tables = {name: _joined([note["tables"][name] for note in notes]) for name in placed}
    # A figure that all tiles agree on, such as the voxel size, holds for the whole. The others are redone.
    figures = {
        name: value if all(note["figures"][name] == value for note in notes) else math.nan
        for name, value in notes[0]["figures"].items()
    }
    for name, raster in (("lai", "lai"), ("open_space_m", "open_space")):
        if raster in rasters:
            figures[name] = float(rasters[raster].values.nanmean())
    if "open_space" in rasters and "leaf_area_cm2" in notes[0]["voxel_columns"]:
        ground_area = int(rasters["open_space"].values.isfinite().sum()) * rasters["open_space"].cell ** 2
        tables["leaf_profile"] = _leaf_profile(tasks, notes, ground_area)
        known = all(math.isfinite(note["figures"].get("leaf_area_m2", 0.0)) for note in notes)
        figures["leaf_area_m2"] = float(tables["leaf_profile"]["leaf_area_m2"].sum()) if known else math.nan
    return StandModel(tables, rasters, leaf_area.float(), figures)


def _leaf_profile(tasks: Sequence[Task], notes: Sequence[Notes], ground_area: float) -> Table:
    """The tiles' own profiles include their margins, so the layers are summed from the cores' voxels."""
    own = max((note["tables"]["leaf_profile"] for note in notes), key=lambda table: len(table["height_m"]))
    if not len(own["height_m"]):
        return own
    step = 2 * float(own["height_m"][0])

    def of_tile(task: Task) -> Table:
        height, area = (
            torch.tensor(shelf.get(task.folder, name), device="cpu")
            for name in ("height_above_ground", "leaf_area_cm2")
        )
        return leaf_profile(height, area.nan_to_num(0.0) / _CM2_PER_M2, step, ground_area)

    layers = _joined([of_tile(task) for task in tasks])
    return leaf_profile(layers["height_m"], layers["leaf_area_m2"], step, ground_area)


def _joined(tables: Sequence[Table]) -> Table:
    return {name: torch.cat([table[name] for table in tables]) for name in tables[0]}
