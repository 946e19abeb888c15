"""The stages that model the stand in voxels, and add up its leaves."""

import math

from forestseg.stages import Found, State
from forestseg.stand.products import leaf_profile
from forestseg.stand.voxels import CM2_PER_M2, VoxelStand


def model_stand(state: State) -> Found:
    """Gives the method's tables, rasters and figures, and each tree's `leaf_area_m2`."""
    if state.sparse:
        return Found()
    method, plot = state.methods["stand"], state.plot
    # A point adds to its tree's leaf area in one tile only.
    tree = state.of_plot("tree_id").long() * state.in_core(*plot.cloud.xyz.T[:2]) - 1
    model = method(plot, state.of_plot("wood").bool(), tree, state.tree_count)
    sums = {}
    if isinstance(method, VoxelStand):
        voxels = model.tables["voxels"]
        area = voxels["leaf_area_cm2"] * state.in_core(voxels["x"], voxels["y"]) / CM2_PER_M2
        layers = leaf_profile(voxels["height_above_ground"], area, method.profile_step, 1.0)
        sums["leaf_layers"] = layers["leaf_area_m2"]
    return Found(
        columns={"leaf_area_m2": model.leaf_area},
        tables=model.tables,
        rasters=model.rasters,
        figures=model.figures,
        sums=sums,
    )


def sum_up_leaves(state: State) -> Found:
    """Gives the leaf profile, and the figures that no tile can give alone."""
    tables, figures = {}, {}
    for name, raster in (("lai", "lai"), ("open_space_m", "open_space")):
        if raster in state.rasters and math.isnan(state.figures.get(name, math.nan)):
            figures[name] = float(state.rasters[raster].values.nanmean())
    if (layers := state.sums.get("leaf_layers")) is not None:
        space, step = state.rasters["open_space"], state.methods["stand"].profile_step
        heights = (layers.new_ones(len(layers)).cumsum(0) - 0.5) * step
        ground_area = int(space.values.isfinite().sum()) * space.cell**2
        tables["leaf_profile"] = leaf_profile(heights, layers, step, ground_area)
        figures["leaf_area_m2"] = float(layers.sum())
    return Found(tables=tables, figures=figures)
