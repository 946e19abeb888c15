"""The stages that measure the canopy and each tree."""

import torch

from forestseg.measure.canopy import map_surfaces
from forestseg.measure.crown import measure_crowns
from forestseg.ops.segment import segment_count, segment_max
from forestseg.stages import Found, State


def map_canopy(state: State) -> Found:
    """Gives the rasters `terrain`, `canopy` and `_interior`."""
    terrain, canopy, interior = map_surfaces(state.plot)
    return Found(rasters={"terrain": terrain, "canopy": canopy, "_interior": interior})


def measure_stems(state: State) -> Found:
    """Gives each tree's position, DBH, height and lean, the table `stems`, and hands on the `Stems`."""
    trees = state.trees
    stems = state.methods.dbh(trees)
    east, north, up = stems.axis.unbind(1)
    columns = {
        **dict(zip("xyz", stems.foot.unbind(1), strict=True)),
        "dbh_cm": 100 * stems.dbh,
        "dbh_quality": stems.quality,
        "height_m": segment_max(trees.cloud.xyz[:, 2], trees.batch, trees.count) - stems.foot[:, 2],
        "lean_deg": torch.atan2(torch.hypot(east, north), up).rad2deg(),
        "stem_volume_m3": stems.volume,
        "points": segment_count(trees.batch, trees.count),
        "lean_azimuth_deg": torch.atan2(east, north).rad2deg() % 360,
        **dict(zip(("breast_x", "breast_y", "breast_z"), stems.centre.unbind(1), strict=True)),
    }
    return Found(columns=columns, tables={"stems": stems.sections}, handed_on={"stems": stems})


def outline_crowns(state: State) -> Found:
    """Gives the size of each crown, and whether it is `at_edge`."""
    crowns = measure_crowns(state.trees, state.handed_on["stems"], state.rasters["_interior"])
    names = ("crown_diameter_m", "crown_area_m2", "crown_base_m", "crown_volume_m3", "at_edge")
    return Found(columns=dict(zip(names, crowns, strict=True)))


def measure_volume(state: State) -> Found:
    """Gives `voxel_volume_m3`."""
    return Found(columns={"voxel_volume_m3": state.methods["volume"](state.trees)})
