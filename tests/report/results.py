"""Results whose geometry is known exactly: leaning cylinders on a grid."""

import base64
import json
import math
import re

import numpy as np
import pandas as pd
import torch

from forestseg.cloud import PointCloud
from forestseg.ops.grids.raster import Raster
from forestseg.results.result import Result

LEAN_DEG, AZIMUTH_DEG = 25, 60


def cylinders(dbh_cm, heights, each=2000, inputs=("plot.laz",), warnings=(), config=None):
    """A stem 20 cm thick stands where `dbh_cm` is NaN."""
    dbh_cm, heights, count = np.asarray(dbh_cm, float), np.asarray(heights, float), len(dbh_cm)
    side, rng = math.ceil(math.sqrt(count)), np.random.default_rng(0)
    lean, azimuth = math.radians(LEAN_DEG), math.radians(AZIMUTH_DEG)
    axis = np.array([math.sin(lean) * math.sin(azimuth), math.sin(lean) * math.cos(azimuth), math.cos(lean)])
    level = np.array([math.cos(azimuth), -math.sin(azimuth), 0])
    feet = np.column_stack([*np.divmod(np.arange(count), side), np.zeros(count)]) * 4 + [5e5, 6e6, 300]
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


def page_data(path):
    """The data in a report, with its arrays unpacked."""

    def unpack(item):
        return np.frombuffer(base64.b64decode(item["base64"]), item["dtype"]) if "base64" in item else item

    text = re.search(r'id="data">(.*?)</script>', path.read_text("utf-8")).group(1)
    return json.loads(text, object_hook=unpack)
