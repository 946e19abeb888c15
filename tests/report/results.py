"""Results whose geometry is known exactly: leaning cylinders on a grid."""

import base64
import json
import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from forestseg.cloud import PointCloud
from forestseg.ops.grids.raster import Raster
from forestseg.results.result import Result
from forestseg.scene import BUILDING, BUILT, LOG, STEM

LEAN_DEG, AZIMUTH_DEG = 25, 60
_LEAN, _AZIMUTH = math.radians(LEAN_DEG), math.radians(AZIMUTH_DEG)
AXIS = np.array([math.sin(_LEAN) * math.sin(_AZIMUTH), math.sin(_LEAN) * math.cos(_AZIMUTH), math.cos(_LEAN)])
CORNER = np.array([5e5, 6e6, 300])


def cylinders(dbh_cm, heights, each=2000, inputs=("plot.laz",), warnings=(), config=None):
    """A stem 20 cm thick stands where `dbh_cm` is NaN."""
    dbh_cm, heights, count = np.asarray(dbh_cm, float), np.asarray(heights, float), len(dbh_cm)
    side, rng = math.ceil(math.sqrt(count)), np.random.default_rng(0)
    axis, level = AXIS, np.array([math.cos(_AZIMUTH), -math.sin(_AZIMUTH), 0])
    feet = np.column_stack([*np.divmod(np.arange(count), side), np.zeros(count)]) * 4 + CORNER
    tree = np.repeat(np.arange(count), each)
    along, turn = rng.random((2, len(tree), 1))
    outward = np.cos(2 * np.pi * turn) * level + np.sin(2 * np.pi * turn) * np.cross(axis, level)
    radius = np.nan_to_num(dbh_cm, nan=20)[tree, None] / 200
    world = feet[tree] + along * heights[tree, None] * axis / axis[2] + radius * outward
    cloud = PointCloud.from_coordinates(world)
    ids = np.arange(1, count + 1)
    points = {
        "classification": np.full(len(tree), 5, np.uint8),
        "height_above_ground": (world[:, 2] - 300).astype(np.float32),
        "tree_id": ids[tree],
        "wood": (along[:, 0] < 0.7).astype(np.uint8),
        "branch_id": np.where(along[:, 0] > 0.5, ids[tree], 0),
    }
    measured = np.where(np.isnan(dbh_cm), np.nan, 1)
    breast = (feet + 1.3 * axis / axis[2]) * measured[:, None]
    trees = {"tree_id": ids, "dbh_cm": dbh_cm, "dbh_quality": 0.9 * measured, "height_m": heights}
    trees |= {"lean_deg": LEAN_DEG * measured, "lean_azimuth_deg": AZIMUTH_DEG * measured, "points": each}
    trees |= {name: feet[:, i] for i, name in enumerate("xyz")}
    trees |= {f"breast_{name}": breast[:, i] for i, name in enumerate("xyz")}
    sections = {"tree_id": ids.repeat(8), "height_m": np.tile(np.arange(8) / 2, count)}
    tables = {
        "trees": trees,
        "stems": sections | {"diameter_cm": dbh_cm.repeat(8)},
        "branches": {"tree_id": [1, 1, count, count, 1], "inclination_deg": [5.0, 95, 97, 180, np.nan]},
        "leaf_profile": {"height_m": [0.25, 0.75], "leaf_area_density": [0.0, 0.5]},
    }
    grid = Raster.covering(cloud.xyz, 0.5)
    grid = grid.with_values(torch.from_numpy(rng.random(grid.values.shape, np.float32)))
    summary = {"inputs": list(inputs), "points": len(cloud), "trees": count, "ground_found": True}
    summary |= {"spacing_m": 0.02, "warnings": list(warnings), "timings_s": {"read": 0.1}, "versions": {}}
    summary["figures"] = {"trees": count, "trees_with_dbh": count, "canopy_cover": 0.42, "mean_dbh_cm": None}
    frames = {name: pd.DataFrame(table) for name, table in tables.items()}
    return Result(cloud, points, frames, {"canopy": grid, "lai": grid}, summary, config or {})


def surveyed(result, flags, name="North", pieces=4):
    """The result with all that a run can add.

    The first two stems share a foot, and the last is outside the plot. Each stem is `pieces` cylinders that
    thin upwards, of which the lower half were measured. The last 100 points are a log and then a wall.
    """
    trees, cloud = result.trees, result.cloud
    ids, count = trees["tree_id"].to_numpy(), len(trees)
    inside = ids < count
    trees = trees.assign(flags=flags, stool_id=ids.clip(min=2), in_plot=inside, counted=inside)
    tree, piece = np.divmod(np.arange(count * pieces), pieces)
    feet, rise = (
        trees[["x", "y", "z"]].to_numpy()[tree],
        trees[["height_m"]].to_numpy()[tree] / pieces * AXIS / AXIS[2],
    )
    wood = {
        axis + str(end): (feet + (piece[:, None] + end) * rise)[:, i]
        for end in (0, 1)
        for i, axis in enumerate("xyz")
    }
    wood |= {"tree_id": tree + 1, "radius_m": 0.2 / (1 + piece), "measured": (piece < pieces / 2).astype(int)}
    x, y = np.array([[-1, 6, 6, -1, -1], [-1, -1, 2, 5, -1]]) + CORNER[:2, None]
    ends = dict(
        zip(["x0", "y0", "z0", "x1", "y1", "z1"], np.r_[CORNER + 1, CORNER + 3][:, None], strict=True)
    )
    added = {
        "trees": trees,
        "cylinders": pd.DataFrame(wood).iloc[::-1],
        "logs": {"log_id": [1], **ends, "length_m": 3.5, "diameter_cm": 20.0, "volume_m3": 0.11},
        "plots": {"plot_id": [1, 2], "name": [name, "South"], "trees": [count - 1, 0]},
        "plot_outlines": {"plot_id": 1, "ring": 1, "x": x, "y": y, "z": 300.0},
        "diameter_classes": {"plot_id": 1, "dbh_from_cm": [5, np.nan], "dbh_to_cm": [10, np.nan], "trees": 1},
        "leaf_profile": result.tables["leaf_profile"].assign(wood_area_density=0.1, unseen_share=[0, 0.6]),
        "gap_fraction": {"zenith_deg": [10.0, 50], "gap_fraction": [np.nan, 0.2]},
    }
    points = {name: values.copy() for name, values in result.points.items()}
    points["kind"] = np.r_[np.full(len(cloud) - 100, STEM), np.repeat([LOG, BUILT], 50)].astype(np.uint8)
    points["tree_id"][-100:], points["classification"][-50:] = 0, BUILDING
    figures = result.summary["figures"] | {"lai": 2.5, "unseen_share": 0.12, "deadwood_m3_per_ha": 7.25}
    return replace(
        result,
        points=points,
        tables=result.tables | {name: pd.DataFrame(table) for name, table in added.items()},
        rasters=result.rasters | {"unseen": result.rasters["lai"]},
        summary=result.summary | {"figures": figures},
    )


def page_data(path):
    """The data in a report, with its arrays unpacked."""

    def unpack(item):
        return np.frombuffer(base64.b64decode(item["base64"]), item["dtype"]) if "base64" in item else item

    text = re.search(r'id="data">(.*?)</script>', path.read_text("utf-8")).group(1)
    return json.loads(text, object_hook=unpack)
