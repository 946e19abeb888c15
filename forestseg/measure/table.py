"""One row for each tree."""

import torch
from torch import Tensor

from forestseg.measure.crown import Crowns
from forestseg.ops.segment import segment_count, segment_max
from forestseg.scene import Branches, Stems, Table, Trees


def tree_table(
    trees: Trees,
    stems: Stems,
    crowns: Crowns,
    volume: Tensor | None,
    leaf_area: Tensor | None,
    branches: Branches | None,
) -> Table:
    """The columns of `trees.csv`. A stage that was left out leaves its column empty."""
    count = trees.count
    empty = stems.dbh.new_full((count,), torch.nan)
    top = segment_max(trees.cloud.xyz[:, 2], trees.batch, count)
    east, north, up = stems.axis.unbind(1)
    return {
        "tree_id": torch.arange(1, count + 1, device=empty.device),
        **dict(zip("xyz", stems.foot.unbind(1), strict=True)),
        "dbh_cm": 100 * stems.dbh,
        "dbh_quality": stems.quality,
        "height_m": top - stems.foot[:, 2],
        "lean_deg": torch.atan2(torch.hypot(east, north), up).rad2deg(),
        "crown_diameter_m": crowns.diameter,
        "crown_area_m2": crowns.area,
        "crown_base_m": crowns.base,
        "crown_volume_m3": crowns.volume,
        "voxel_volume_m3": empty if volume is None else volume,
        "stem_volume_m3": stems.volume,
        "leaf_area_m2": empty if leaf_area is None else leaf_area,
        "branches": empty if branches is None else segment_count(branches.table["tree_id"] - 1, count),
        "points": segment_count(trees.batch, count),
        "at_edge": crowns.at_edge,
        "lean_azimuth_deg": torch.atan2(east, north).rad2deg() % 360,
        **dict(zip(("breast_x", "breast_y", "breast_z"), stems.centre.unbind(1), strict=True)),
    }
