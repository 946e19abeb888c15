"""The points and voxels of a run in tiles: streamed to their files, or thinned for the report."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from forestseg.cloud import PointCloud
from forestseg.io.stream import Stream
from forestseg.io.writer import _as_part, open_writer
from forestseg.pipeline import TREE, is_wood
from forestseg.result import voxel_cloud
from forestseg.tiling import shelf
from forestseg.tiling.passes import MEASURED, PIECES, TREES, Task, probability_layer
from forestseg.tiling.spool import read_chunks
from forestseg.tiling.store import POINTS, Selection, Store

_VOXEL_DECIMALS = 4
_THINNED_POINTS = 1_500_000
# The report shows each DBH on the points around breast height, so trees keep more of these.
_BREAST_POINTS, _BREAST_BAND = 1_500_000, (0.8, 1.8)


def point_fields(store: Store, column: Callable[[str, str], np.ndarray]) -> dict[str, np.ndarray]:
    """The fields that a run adds to its points, from `column(layer, name)`."""
    tree_id = column(TREES, "tree_id")
    fields = {
        "classification": np.where(tree_id > 0, np.uint8(TREE), column(PIECES, "classification")),
        "height_above_ground": column(PIECES, "height_above_ground"),
        "tree_id": tree_id,
    }
    if store.has(probability_layer(store), "wood_probability"):
        probability = column(probability_layer(store), "wood_probability")
        fields |= {"wood": is_wood(probability).astype(np.uint8), "wood_probability": probability}
    if store.has(MEASURED, "branch_id"):
        fields["branch_id"] = column(MEASURED, "branch_id")
    return fields


def write_points(stream: Stream, store: Store, path: Path) -> None:
    """Copy the input's points, in their order, with the added fields."""
    types = {name: values.dtype for name, values in point_fields(store, Selection(store, {}).column).items()}
    with stream.writer(path, types) as writer:
        for number, chunk in enumerate(read_chunks(stream)):
            place = np.empty(len(chunk), np.int64)
            place[store.column(POINTS, number, "row")] = np.arange(len(chunk))
            writer.write(chunk, point_fields(store, Selection(store, {number: place}).column))


def write_voxels(stream: Stream, tasks: Sequence[Task], columns: Sequence[str], path: Path) -> None:
    """Write the voxels that the last pass left in each tile's folder."""
    corners = {name: np.zeros(2, shelf.get(tasks[0].folder, name).dtype) for name in columns}
    corners |= dict(zip("xyz", np.array([stream.low - 1, stream.high + 1], np.float32).T, strict=True))
    like, unit = _as_part(path, voxel_cloud(corners, stream.sample)), stream.sample.frame.unit
    with open_writer(path, [like], {}, unit, _VOXEL_DECIMALS) as writer:
        for task in tasks:
            table = {name: shelf.get(task.folder, name) for name in columns}
            writer.write_parts([_as_part(path, voxel_cloud(table, stream.sample))], {})


def thinned(store: Store) -> tuple[PointCloud, dict[str, np.ndarray]]:
    """An even sample of the points, denser at breast height, and its added fields."""
    low, high = _BREAST_BAND

    def at_breast(chunk: int) -> np.ndarray:
        height = store.column(PIECES, chunk, "height_above_ground")
        return np.flatnonzero((height > low) & (height < high) & (store.column(TREES, chunk, "tree_id") > 0))

    chunks = range(len(store.boxes))
    step = -(-len(store) // _THINNED_POINTS)
    breast_step = sum(len(at_breast(chunk)) for chunk in chunks) // _BREAST_POINTS + 1
    sizes = np.diff(store.starts)
    rows = {
        chunk: np.union1d(np.arange(0, sizes[chunk], step), at_breast(chunk)[::breast_step])
        for chunk in chunks
    }
    selection = Selection(store, rows)
    return store.template.with_points(selection.cloud().xyz), point_fields(store, selection.column)
