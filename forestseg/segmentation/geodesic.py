"""`segmentation=geodesic`: trees grown from their stems along cheapest paths."""

from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.errors import require_positive
from forestseg.ops.paths import shortest_paths
from forestseg.ops.segment import segment_mean
from forestseg.ops.upright import uprightness
from forestseg.ops.voxel import voxel_downsample
from forestseg.scene import Plot
from forestseg.segmentation.graph import Graph, build_graph
from forestseg.segmentation.seeds import Seeds, find_seeds


@dataclass(frozen=True)
class Geodesic:
    """Find stems, then give every point to the stem that reaches it most cheaply."""

    voxel: float = 0.1
    neighbours: int = 8
    max_gap: float = 1.5
    power: float = 3.0
    rise_cost: float = 0.6
    min_height: float = 3.0
    stem_height: float = 1.5

    def __post_init__(self) -> None:
        require_positive("segmentation", **vars(self))

    def __call__(self, plot: Plot) -> Tensor:
        graph, node, seeds = self.prepare(plot)
        starts = (
            (seeds.label >= 0) & torch.cat([seeds.sure, seeds.sure.new_zeros(1)])[seeds.label]
        ).nonzero()[:, 0]
        paths = shortest_paths(graph.source, graph.target, graph.cost, len(graph), starts)
        none = starts.new_full((1,), -1)
        return torch.cat([torch.cat([seeds.label[starts], none])[paths.seed], none])[node]

    def prepare(self, plot: Plot) -> tuple[Graph, Tensor, Seeds]:
        size = max(self.voxel, 1.5 * plot.spacing)
        rows = (~plot.ground.mask).nonzero()[:, 0]
        xyz = plot.cloud.xyz[rows]
        nodes, voxels = voxel_downsample(xyz, size)
        height = nodes[:, 2] - plot.ground.terrain.sample(nodes)
        graph = build_graph(nodes, height, size, self.neighbours, self.max_gap, self.power, self.rise_cost)
        band = self.min_height + self.stem_height
        low = height < band
        fine, _ = voxel_downsample(xyz[low[voxels.inverse]], size / 2)
        owner = voxels.lookup((fine / size).floor().long()).clamp(min=0)
        upright = segment_mean(uprightness(fine), owner, len(nodes))
        upright[low] = torch.maximum(upright[low], uprightness(nodes[low], 10))
        self_seeds = find_seeds(graph, upright, self.stem_height, self.min_height, band)
        node = torch.full_like(plot.height, -1, dtype=torch.int64).index_copy_(0, rows, voxels.inverse)
        return graph, node, self_seeds
