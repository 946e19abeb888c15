"""`segmentation=layer_growth`: the trees of Itakura et al., grown upward from a layer of trunks."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from forestseg.errors import UserError, require_positive
from forestseg.ops.graphs.components import euclidean_clusters
from forestseg.ops.segment import segment_count, segment_max, segment_min
from forestseg.ops.spatial.neighbours import knn
from forestseg.ops.spatial.voxels import voxel_downsample
from forestseg.scene import Plot
from forestseg.segmentation.watershed import CanopyWatershed


@dataclass(frozen=True)
class LayerGrowth:
    """Cluster a low layer into trunks, grow them upward, and split what comes out too wide.

    Attributes:
        voxel_size: the cloud is thinned to this spacing.
        bottom, top: heights of the layer of trunks.
        distance: points this close are one trunk, and a tree takes in the points this close to it.
        step: thickness of the layers that the trees grow through.
        min_points: a tree with fewer thinned points is noise.
        max_crown_diameter: a wider tree is split by `watershed`.
    """

    voxel_size: float = 0.05
    bottom: float = 1.0
    top: float = 2.0
    distance: float = 1.0
    step: float = 0.5
    min_points: int = 500
    max_crown_diameter: float = 30.0
    watershed: CanopyWatershed = field(default_factory=CanopyWatershed)

    def __post_init__(self) -> None:
        require_positive(
            "segmentation", **{key: value for key, value in vars(self).items() if key != "watershed"}
        )
        if self.bottom >= self.top:
            raise UserError("segmentation.bottom must be less than segmentation.top.")

    def __call__(self, plot: Plot) -> Tensor:
        label = torch.full_like(plot.height, -1, dtype=torch.int64)
        rows = (~plot.ground.mask).nonzero()[:, 0]
        upright = torch.cat([plot.cloud.xyz[rows, :2], plot.height[rows, None]], 1)
        points, voxels = voxel_downsample(upright, self.voxel_size)
        trunks = ((points[:, 2] >= self.bottom) & (points[:, 2] < self.top)).nonzero()[:, 0]
        if not len(trunks):
            return label
        tree = label.new_full((len(points),), -1)
        tree[trunks] = euclidean_clusters(points[trunks], self.distance)
        # Downward the trunks take one step only, or they would run on through the undergrowth.
        self._take_in(points, tree, trunks, (points[:, 2] < self.bottom).nonzero()[:, 0])
        self._grow_upward(points, tree)
        return label.index_copy_(0, rows, self._without_noise(self._split_wide(points, tree))[voxels.inverse])

    def _grow_upward(self, points: Tensor, tree: Tensor) -> None:
        height = points[:, 2]
        for layer in range(math.ceil((float(height.max()) - self.top) / self.step + 1e-6)):
            floor = self.top + layer * self.step
            # Points left over below stay open: a hanging branch is reached from above.
            is_open = (tree < 0) & (height >= self.top) & (height < floor + self.step)
            waiting = is_open.nonzero()[:, 0]
            front = ((tree >= 0) & (height >= floor - self.distance)).nonzero()[:, 0]
            while len(front) and len(waiting):
                front, waiting = self._take_in(points, tree, front, waiting)

    def _take_in(self, points: Tensor, tree: Tensor, front: Tensor, waiting: Tensor) -> tuple[Tensor, Tensor]:
        """Give the waiting rows the tree of the nearest row of the front; return those taken and the rest."""
        nearest = knn(points[front], 1, points[waiting], max_distance=self.distance).index[:, 0]
        tree[waiting] = tree[front[nearest]].masked_fill_(nearest < 0, -1)
        return waiting[nearest >= 0], waiting[nearest < 0]

    def _split_wide(self, points: Tensor, tree: Tensor) -> Tensor:
        """The trees again, numbered without gaps, with each one that is too wide cut into its basins."""
        x, y, count = points[:, 0], points[:, 1], int(tree.max()) + 2
        along = torch.stack([x, y, (x + y) / math.sqrt(2), (x - y) / math.sqrt(2)], 1)
        diameter = (segment_max(along, tree + 1, count) - segment_min(along, tree + 1, count)).amax(1)
        wide = ((tree >= 0) & (diameter[tree + 1] > self.max_crown_diameter)).nonzero()[:, 0]
        basin = torch.zeros_like(tree).index_copy_(
            0, wide, self.watershed.label(points[wide], points[wide, 2])
        )
        part = (basin * count + tree).unique(return_inverse=True)[1]
        return part.masked_fill_((tree < 0) | (basin < 0), -1)

    def _without_noise(self, tree: Tensor) -> Tensor:
        size = segment_count(tree + 1, len(tree) + 1)
        return tree.masked_fill(size[tree + 1] < self.min_points, -1)
