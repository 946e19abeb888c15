"""The three tasks that each tile has. Each reads the store and leaves a folder, so any worker can do it."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from forestseg.errors import UserError, collect_warnings
from forestseg.io.csv_writer import on_host
from forestseg.measure.canopy import map_surfaces
from forestseg.ops.raster import Raster
from forestseg.ops.segment import pick, segment_argmin, segment_count, segment_max, segment_min
from forestseg.pipeline import (
    GROUND,
    NOISE,
    classify_plot,
    gather_trees,
    is_wood,
    measure_trees,
    prepare,
    spread,
)
from forestseg.runner import Runner
from forestseg.scene import Ground, Plot, Table, Trees
from forestseg.tiling import shelf
from forestseg.tiling.mosaic import get_window
from forestseg.tiling.plan import Box
from forestseg.tiling.spool import open_store
from forestseg.tiling.store import Store

# The store's layers: what the first pass found, the trees that its pieces make, and the second pass's fields.
PIECES, TREES, MEASURED = "pieces", "trees", "measured"
SURFACES = "surfaces"
# Around a core, the stand model sees this much: a whole map cell, voxel and stem.
_STAND_MARGIN = 2.0

Notes = dict[str, Any]


@dataclass(frozen=True)
class Task:
    """One pass over one tile.

    Attributes:
        work: one of this module's passes.
        store: the store's folder.
        box: the tile's core; for `measure`, a box around its trees.
        ids: for `measure`, the ids of the tile's trees.
    """

    work: Callable[[Runner, Store, "Task", Path], Notes]
    store: Path
    tile: int
    box: Box
    buffer: float = 0.0
    ids: range = range(0)

    @property
    def folder(self) -> Path:
        """Holds the task's result, and exists only once the task is done."""
        return self.store / f"{self.work.__name__}-{self.tile}"


def perform(runner: Runner, task: Task) -> None:
    """Do a task, and keep its warnings with its result."""
    if not task.store.is_dir():
        raise UserError(f"A Dask worker cannot see {task.store}: put the output on a disk that all share.")
    with shelf.whole_folder(task.folder) as new, collect_warnings() as warnings, runner.computing():
        notes = task.work(runner, open_store(task.store), task, new)
        shelf.put_notes(new, {**notes, "warnings": warnings})


def segment(runner: Runner, store: Store, task: Task, new: Path) -> Notes:
    """Find the ground and the trees of a tile with its buffer. Each tree's part in the core is a piece."""
    selection = store.within(task.box.grown(task.buffer))
    cloud = selection.cloud().to(runner.device)
    plot, kept, points = prepare(cloud, runner.stages, store.spacing, nullcontext)
    trees, member = gather_trees(plot, runner.stages.segmentation(plot))
    count = trees.count + 1
    piece = spread(trees.batch.int() + 1, kept[member], len(cloud))
    del trees, member
    if (probability := classify_plot(plot, runner.stages, nullcontext)) is not None:
        points["wood_probability"] = spread(probability, kept, len(cloud))
    surfaces = {**map_surfaces(plot)._asdict(), "ground": plot.ground.terrain}
    found = plot.ground.found
    del plot, kept

    x, y = cloud.xyz[:, 0], cloud.xyz[:, 1]
    core = task.box.holds(x, y)
    near = task.box.grown(task.buffer / 2).holds(x, y)
    ids, in_core = selection.ids(), on_host(core)
    _put(new, {name: values[core] for name, values in {**points, "piece": piece}.items()}, ids=ids[in_core])
    _put(new, {"buffer_piece": piece[~core], "buffer_near": near[~core]}, buffer_ids=ids[~in_core])
    piece, xy = piece[core].long(), cloud.xyz[core, :2]
    height = points["height_above_ground"][core]
    lowest = segment_argmin(height, piece, count)
    return {
        "ground_found": bool(found),
        "rasters": {name: vars(raster) for name, raster in surfaces.items()},
        "core_points": segment_count(piece, count),
        "lowest": torch.stack([pick(values, lowest, torch.inf) for values in (*xy.T, height)], 1),
        "low": segment_min(xy, piece, count),
        "high": segment_max(xy, piece, count),
    }


def measure(runner: Runner, store: Store, task: Task, new: Path) -> Notes:
    """Measure a tile's trees, each with all of its points from whichever tiles they lie in."""
    first, device = task.ids.start, runner.device
    selection = store.within(task.box).where(
        TREES, "tree_id", lambda ids: (ids >= first) & (ids < task.ids.stop)
    )
    trees = Trees(
        selection.cloud().to(device),
        selection.tensor(TREES, "tree_id", device).long() - first,
        len(task.ids),
        selection.tensor(PIECES, "height_above_ground", device),
        _surface(store, "ground", task.box.grown(task.buffer), device),
        store.spacing,
    )
    interior = _surface(store, "interior", task.box.grown(task.buffer), device)
    known = store.has(PIECES, "wood_probability")
    probability = selection.tensor(PIECES, "wood_probability", device) if known else None
    tables, points = measure_trees(trees, interior, runner.stages, nullcontext, probability)
    _put(new, points, ids=selection.ids())
    for table in tables.values():
        table["tree_id"] = table["tree_id"] + (first - 1)
    return {"tables": tables, "fields": list(points)}


def model_stand(runner: Runner, store: Store, task: Task, new: Path) -> Notes:
    """Build the voxel model of a tile's core, from the final labels of its points."""
    assert runner.stages.stand is not None
    device, box = runner.device, task.box.grown(_STAND_MARGIN)
    selection = store.within(box).where(PIECES, "classification", lambda classes: classes != NOISE)
    cloud = selection.cloud().to(device)
    mask = selection.tensor(PIECES, "classification", device) == GROUND
    ground = Ground(mask, _surface(store, "ground", box, device), bool(mask.any()))
    plot = Plot(cloud, ground, selection.tensor(PIECES, "height_above_ground", device), store.spacing)
    wood = is_wood(selection.tensor(probability_layer(store), "wood_probability", device))
    # A point adds to its tree's leaf area in one tile only.
    tree_id = selection.tensor(TREES, "tree_id", device).long() * task.box.holds(
        cloud.xyz[:, 0], cloud.xyz[:, 1]
    )
    used = torch.bincount(tree_id, minlength=1) > 0
    used[0] = True
    ids = used.nonzero()[:, 0]
    model = runner.stages.stand(plot, wood, used.cumsum(0)[tree_id] - 2, len(ids) - 1)

    tables = {name: _in_core(table, task.box, ids) for name, table in model.tables.items()}
    if "voxels" in tables:
        _put(new, tables["voxels"])
    return {
        "voxel_columns": list(tables.pop("voxels", ())),
        "tables": tables,
        "rasters": {name: vars(raster) for name, raster in model.rasters.items()},
        "tree_id": ids[1:],
        "leaf_area": model.leaf_area,
        "figures": {name: float(value) for name, value in model.figures.items()},
    }


def probability_layer(store: Store) -> str:
    """A classifier of whole plots has run in the first pass; one of trees, in the second."""
    return PIECES if store.has(PIECES, "wood_probability") else MEASURED


def _in_core(table: Table, core: Box, ids: Tensor) -> Table:
    """The rows of a table that lie in the core, with the plot's tree ids in place of the tile's."""
    if "tree_id" in table:
        table = {**table, "tree_id": ids[table["tree_id"]]}
    if "x" not in table:
        return table
    inside = core.holds(table["x"], table["y"])
    return {name: values[inside] for name, values in table.items()}


def _surface(store: Store, name: str, box: Box, device: torch.device) -> Raster:
    raster = get_window(store.folder / SURFACES / name, box)
    return replace(raster, values=raster.values.to(device))


def _put(folder: Path, tensors: Mapping[str, Tensor], **arrays: np.ndarray) -> None:
    shelf.put(folder, **{name: on_host(values) for name, values in tensors.items()}, **arrays)
