"""The numbers behind the maps and histograms. They count every tree, listed in the table or not."""

import math

import numpy as np
import pandas as pd

from forestseg.ops.grids.raster import Raster
from forestseg.report.packing import Array, Json, pack

_MOST_BARS = 24
_INCLINATION_STEP = 10
_OF_RINGS = {"zenith": "zenith_deg", "share": "gap_fraction", "least": "least_gap_fraction"}
_OF_LAYERS = {"density": "leaf_area_density", "wood": "wood_area_density", "unseen": "unseen_share"}


def map_image(raster: Raster | None, most_cells: int) -> Json | None:
    """A raster averaged down to `most_cells` a side, in 255 steps from 0 to `top`; 255 is no value."""
    if raster is None or not bool(raster.values.isfinite().any()):
        return None
    values = raster.values.numpy()
    factor = math.ceil(max(values.shape) / most_cells)
    values = np.pad(values, [(0, -side % factor) for side in values.shape], constant_values=np.nan)
    blocks = values.reshape(len(values) // factor, factor, -1, factor)
    known = np.isfinite(blocks).sum((1, 3))
    mean = (np.nansum(blocks, (1, 3)) / known.clip(min=1)).clip(min=0)
    top = max(float(mean.max()), 1e-3)
    return {
        "left": raster.column * raster.cell,
        "bottom": raster.row * raster.cell,
        "cell": factor * raster.cell,
        "width": mean.shape[1],
        "top": top,
        "values": pack(np.where(known > 0, np.rint(mean / top * 254), 255), "u1"),
    }


def histogram(values: Array, least_step: float) -> Json | None:
    """Counts in classes of a round width that start at 0; None if nothing was measured."""
    values = values[np.isfinite(values)].clip(min=0)
    if not len(values):
        return None
    widths = (least_step * factor * 10**power for power in range(12) for factor in (1, 2, 5))
    step = next(width for width in widths if values.max() < width * _MOST_BARS)
    return {"step": step, "counts": np.bincount((values // step).astype(int)).tolist()}


def inclinations(branches: pd.DataFrame | None, row_of_tree: Array) -> Json | None:
    """Counts of branches from upright to hanging, in all and for each listed tree; None without branches."""
    if branches is None or not branches["inclination_deg"].notna().any():
        return None
    branches = branches[branches["inclination_deg"].notna()]
    classes = 180 // _INCLINATION_STEP
    column = (branches["inclination_deg"].to_numpy() // _INCLINATION_STEP).astype(int).clip(0, classes - 1)
    counts = np.zeros((row_of_tree.max() + 1, classes), int)
    np.add.at(counts, (row_of_tree[branches["tree_id"].to_numpy(int)], column), 1)
    return {
        "step": _INCLINATION_STEP,
        "counts": counts.sum(0).tolist(),
        "trees": pack(counts[1:].clip(max=65535), "u2"),
    }


def profile(layers: pd.DataFrame | None) -> Json | None:
    """Leaf and wood density and the unseen share, in at most a few hundred layers; None if all are 0."""
    if layers is None:
        return None
    known = {name: column for name, column in _OF_LAYERS.items() if column in layers}
    if not (layers[list(known.values())] > 0).any(axis=None):
        return None
    layers = layers.groupby(np.arange(len(layers)) // math.ceil(len(layers) / 400)).mean()
    return {name: pack(layers[column], "f4") for name, column in {"height": "height_m", **known}.items()}


def gap_fractions(rings: pd.DataFrame | None) -> Json | None:
    """The share of the beams that left the canopy, by zenith angle; None if that is known for no angle."""
    if rings is None or not rings["gap_fraction"].notna().any():
        return None
    return {name: pack(rings[column], "f4") for name, column in _OF_RINGS.items() if column in rings}
