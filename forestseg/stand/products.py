"""What is read from labelled voxels: stem positions, open space, the LAI map and the leaf profile."""

from collections.abc import Sequence

import torch
from torch import Tensor

from forestseg.ops.graphs.components import voxel_components
from forestseg.ops.grids.raster import Raster
from forestseg.ops.segment import segment_count, segment_max, segment_mean, segment_sum
from forestseg.ops.spatial.voxels import voxelize_cells
from forestseg.scene import Table
from forestseg.stand.model import LEAF, LabelledVoxels


def scanned_cells(xyz: Tensor, cell: float) -> Raster:
    """A grid that is 0 in every cell that holds one of the (N, 3) points, and NaN elsewhere."""
    grid = Raster.covering(xyz, cell)
    grid.values.view(-1).index_fill_(0, grid.index(xyz), 0.0)
    return grid


def per_square_metre(scanned: Raster, cell: Tensor, amount: Tensor) -> Raster:
    """The (V,) amounts summed in their (V,) flat cells, over a cell's area; NaN where nothing was scanned."""
    total = segment_sum(amount.double(), cell, scanned.values.numel()).view_as(scanned.values)
    return scanned.with_values(torch.where(total > 0, total / scanned.cell**2, scanned.values).float())


def open_space(model: LabelledVoxels, scanned: Raster, cell: Tensor, top: float) -> Raster:
    """The volume that no voxel fills between the ground and `top`, in m³ for each m² of ground."""
    filled = (model.category > 0) & (model.height >= 0) & (model.height < top)
    taken = per_square_metre(scanned, cell, filled.double() * model.voxels.size**3)
    return taken.with_values((top - taken.values).clamp_(min=0))


def leaf_profile(height: Tensor, area: Tensor, step: float, ground_area: float) -> Table:
    """The (V,) leaf areas summed in layers of `step`, from the ground to the highest leaf."""
    layer = (height / step).floor_().clamp_(min=0).long().masked_fill_(area <= 0, 0)
    count = int(layer.max()) + 1 if len(layer) else 0
    total = segment_sum(area.double(), layer, count).float()
    return {
        "height_m": (torch.arange(count, device=area.device) + 0.5) * step,
        "leaf_area_m2": total,
        "leaf_area_density": total / (ground_area * step),
    }


def stem_positions(model: LabelledVoxels, heights: Sequence[float], min_voxels: int) -> Table:
    """The centroid of each group of non-leaf and mixed voxels that touch in the layer at each height.

    A layer is one voxel thick and follows the terrain, so its voxels are joined as seen from above.
    """
    size = model.voxels.size
    levels = model.height.new_tensor(sorted(set(heights)))
    woody = (model.category > LEAF).nonzero()[:, 0]
    # The nudge settles a height that falls exactly between two voxels in favour of the upper.
    rise = model.height[woody] - levels[:, None] - 1e-3 * size
    level, member = ((rise > -size / 2) & (rise <= size / 2)).nonzero().unbind(1)
    member = woody[member]
    flat = voxelize_cells(model.voxels.cells[member] * member.new_tensor([1, 1, 0]), size, level)
    group = voxel_components(flat)[flat.inverse]
    count = int(group.max()) + 1 if len(group) else 0
    voxels = segment_count(group, count)
    stem = (voxels >= min_voxels).nonzero()[:, 0]
    centre = segment_mean(model.centres[member].double(), group, count)[stem].float()
    return {
        "height_m": levels[segment_max(level, group, count, empty=0)[stem]],
        "x": centre[:, 0],
        "y": centre[:, 1],
        "z": centre[:, 2],
        "voxels": voxels[stem],
        "tree_id": segment_max(model.tree[member], group, count, empty=-1)[stem] + 1,
    }
