"""`segmentation=geodesic`: trees grown from their stems along cheapest paths."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from forestseg.errors import require_positive, warn
from forestseg.ops.graphs.paths import subtree_sum
from forestseg.ops.grids.raster import rasterize
from forestseg.ops.segment import pick, segment_any, segment_mean
from forestseg.ops.shapes.upright import uprightness
from forestseg.ops.spatial.voxels import Voxels, voxel_downsample
from forestseg.scene import UNDERGROWTH, Plot
from forestseg.segmentation.crowns import Crowns
from forestseg.segmentation.growing.arbiter import SHIPPED, Arbiter, load_arbiter
from forestseg.segmentation.growing.claims import Grown, stake_claims
from forestseg.segmentation.growing.graph import Graph, build_graph
from forestseg.segmentation.growing.growth import Forest, add_footless_trees, drop_false_trees, grow
from forestseg.segmentation.growing.seeds import Seeds, find_bark, find_seeds, rough_girths
from forestseg.segmentation.growing.stools import BREAST_HEIGHT, split_stools

# A cloud is taken for one from the air if there is this much canopy (m²) for each stem that shows, and
# stems show for less than this share of its crowns.
_CANOPY_PER_STEM, _STEMS_PER_CROWN = 60.0, 0.15
_SAPLING = 2.5  # `Plot.kind` calls lower trees undergrowth, so it is no guide to finding them
_STEM_SPACING = 0.2  # in a sparser cloud, what passes for a stem is mostly undergrowth


@dataclass(frozen=True)
class Geodesic:
    """Find the stems, give every point to the stem that reaches it most cheaply, then settle the crowns.

    Attributes:
        voxel: least edge of the voxels whose centroids form the graph; it grows with the point spacing.
        neighbours: edges from each node.
        max_gap: the widest gap that a tree reaches across.
        power: a step costs its length to this power, so that gaps are dear.
        rise_cost: a vertical step counts as this share of its length.
        min_height: lower plants are undergrowth.
        stem_height: limbs that part below about this height and still touch are one tree.
        checkpoint: the network that settles contested crowns: `crowns` (shipped), a path, or None.
    """

    voxel: float = 0.1
    neighbours: int = 8
    max_gap: float = 1.5
    power: float = 3.0
    rise_cost: float = 0.6
    min_height: float = 3.0
    stem_height: float = 1.5
    checkpoint: str | None = SHIPPED
    _arbiter: Arbiter | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        settings = {
            name: value for name, value in vars(self).items() if name not in ("checkpoint", "_arbiter")
        }
        require_positive("segmentation", **settings)
        if self.checkpoint is not None:
            object.__setattr__(self, "_arbiter", load_arbiter(self.checkpoint))

    def __call__(self, plot: Plot) -> Tensor:
        label = torch.full_like(plot.height, -1, dtype=torch.int64)
        rows = (~plot.ground.mask).nonzero()[:, 0]
        if not len(rows) or float(plot.height.max()) < self.min_height:
            return label
        size = max(self.voxel, 1.5 * plot.spacing)
        nodes, voxels = voxel_downsample(plot.cloud.xyz.index_select(0, rows), size)
        graph = self.connect(nodes, voxels.mean(plot.height.index_select(0, rows).double()).float(), size)
        low = graph.height < self.min_height + self.stem_height
        low_points = plot.cloud.xyz.index_select(0, rows[low.index_select(0, voxels.inverse)])
        shrubs = None
        if plot.kind is not None and self.min_height >= _SAPLING:
            shrubs = voxels.mean((plot.kind.index_select(0, rows) == UNDERGROWTH).float()) > 0.5
        seeds = self._find_seeds(graph, low, low_points, voxels, shrubs)
        if (crowns := self._crowns_from_above(plot, graph, seeds)) is not None:
            return crowns

        graph, kept = graph.within(~seeds.undergrowth)
        forest = grow(graph, seeds.label[kept], len(seeds.sure))
        forest = drop_false_trees(graph, forest, seeds.sure)
        forest = add_footless_trees(graph, forest, self.min_height, self.rise_cost**self.power / size)
        tree = torch.full_like(seeds.label, -1).index_copy_(0, kept, forest.tree)
        if self._arbiter is not None and forest.count > 1:
            stem = pick(seeds.label, voxels.lookup((low_points / size).floor().long()))
            girth = rough_girths(low_points[stem >= 0], stem[stem >= 0], forest.count)
            tree[kept] = _settle(graph, forest, voxels.counts[kept], girth, self._arbiter)
        return label.index_copy_(0, rows, tree.index_select(0, voxels.inverse))

    def connect(self, nodes: Tensor, height: Tensor, size: float) -> Graph:
        """The graph of (V, 3) centroids of voxels of edge `size`, with their (V,) heights."""
        return build_graph(
            nodes, height, size, self.neighbours, max(self.max_gap, 6 * size), self.power, self.rise_cost
        )

    def _find_seeds(
        self, graph: Graph, low: Tensor, low_points: Tensor, voxels: Voxels, shrubs: Tensor | None
    ) -> Seeds:
        band, nodes = graph.within(low)
        # A wide stem is a sheet at the finer scale, and a thin one a line at the coarser.
        fine, _ = voxel_downsample(low_points, graph.size / 2)
        owner = voxels.lookup((fine / graph.size).floor().long())
        upright = segment_mean(uprightness(fine), owner + 1, len(graph) + 1)[nodes + 1]
        bark = find_bark(band, upright.maximum(uprightness(band.xyz, 10)), self.stem_height / 2)
        seeds = find_seeds(
            band, bark, self.stem_height, self.min_height, None if shrubs is None else shrubs[nodes]
        )
        if self.stem_height >= BREAST_HEIGHT:  # The limbs of an orchard tree part lower than that.
            node = pick((low.cumsum(0) - 1).masked_fill_(~low, -1), owner)
            piece = bark.piece.masked_fill(~bark.mask, -1)
            label, count = split_stools(band, seeds.label, len(seeds.sure), piece, fine, node)
            sure = torch.cat([seeds.sure, seeds.sure.new_ones(count - len(seeds.sure))])
            seeds = Seeds(label, sure, seeds.undergrowth & (label < 0))
        label = torch.full_like(low, -1, dtype=torch.int64).index_copy_(0, nodes, seeds.label)
        return Seeds(label, seeds.sure, torch.zeros_like(low).index_copy_(0, nodes, seeds.undergrowth))

    def _crowns_from_above(self, plot: Plot, graph: Graph, seeds: Seeds) -> Tensor | None:
        """Labels by crown alone if the cloud shows too few stems to grow trees from, else None."""
        stems = int(seeds.sure.sum())
        canopy = int((rasterize(graph.xyz, graph.height, 1.0, "amax").values > self.min_height).sum())
        if canopy <= _CANOPY_PER_STEM * max(stems, 1):
            return None
        label = Crowns(min_height=min(self.min_height, Crowns.min_height)).label(
            plot.cloud.xyz, plot.height.masked_fill(plot.ground.mask, 0)
        )
        crowns = int((label.unique() >= 0).sum())
        if stems >= (_STEMS_PER_CROWN if plot.spacing < _STEM_SPACING else 1) * crowns:
            return None
        warn(
            "Few of the crowns have a stem that shows, as in a scan from the air, so trees were found from "
            "their crowns alone. preset=airborne is made for such clouds."
        )
        return label


def _settle(graph: Graph, forest: Forest, points: Tensor, girth: Tensor, arbiter: Arbiter) -> Tensor:
    """(V,) tree of each node once the arbiter has weighed the claims on the crowns."""
    flow = subtree_sum(forest.parent, torch.ones_like(graph.height))
    wooded, nodes = graph.within(forest.tree >= 0)
    used = segment_any(forest.tree >= 0, forest.tree.clamp(min=0), forest.count)
    if int(used.sum()) < 2:
        return forest.tree
    # A tree with no stem in the scan is taken to be as stout as the typical one.
    girth = girth[used].nan_to_num(girth[used].nanmedian().nan_to_num(0.2).item())
    tree = (used.cumsum(0) - 1)[forest.tree[nodes]]
    claims = stake_claims(wooded, Grown(tree, flow[nodes], forest.seed[nodes], points[nodes], girth))
    with torch.no_grad():
        # The network knows only simulated stands, so the paths keep a say of their own.
        winner = (arbiter.to(flow.device)(claims)[-1] + claims.prior).argmax(1, keepdim=True)
    return forest.tree.index_copy(0, nodes, claims.tree.gather(1, winner)[claims.member, 0])
