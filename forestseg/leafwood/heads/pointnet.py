"""PointNet++ (Qi, Yi, Su and Guibas), which learns from the raw positions of neighbours."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from forestseg.errors import UserError, require_positive
from forestseg.leafwood.component import require_counts
from forestseg.leafwood.features.base import NOISE
from forestseg.leafwood.graph import Graph, gather_rows
from forestseg.leafwood.heads.base import Network
from forestseg.leafwood.sample import coarsen
from forestseg.ops.segment import segment_mean

# Without gradients, the tensors with a row for each neighbour are made in pieces of this many numbers.
_PIECE = {"cpu": 1 << 19, "cuda": 1 << 27}


class SetAbstraction(nn.Module):
    """A PointNet on each neighbourhood: a shared MLP on every neighbour's offset and code, then pooling."""

    def __init__(self, inputs: int, hidden: int, outputs: int, depth: int) -> None:
        super().__init__()
        self.code = nn.Linear(inputs, hidden, bias=False) if inputs else None
        self.offset = nn.Linear(5, hidden)
        self.shared = nn.ModuleList(nn.Linear(hidden, hidden) for _ in range(depth - 1))
        self.pooled = nn.Sequential(nn.Linear(2 * hidden + 1, outputs), nn.LayerNorm(outputs), nn.ReLU())

    def forward(self, xyz: Tensor, code: Tensor, neighbours: Tensor) -> Tensor:
        """(V, outputs) from (V, 3) positions, their (V, inputs) codes and (V, k) neighbours."""
        projected = None if self.code is None else self.code(code)
        rows = _PIECE.get(xyz.device.type, _PIECE["cuda"]) // (neighbours.shape[1] * self.offset.out_features)
        pieces = [neighbours] if torch.is_grad_enabled() else neighbours.split(max(rows, 1))
        return torch.cat([self._pool(xyz, projected, piece.T) for piece in pieces])

    def _pool(self, xyz: Tensor, projected: Tensor | None, index: Tensor) -> Tensor:
        offset = gather_rows(xyz, index)
        offset = offset - offset[0]
        x, y, z = offset.unbind(2)
        level = (x * x).addcmul_(y, y)
        distance = level.addcmul(z, z).sqrt_()
        radius = distance.mean(0) + NOISE
        edges = self.offset(torch.stack([x, y, z, level.sqrt_(), distance], 2) / radius[:, None])
        if projected is not None:
            edges = edges + gather_rows(projected, index)
        edges = edges.relu_()
        for layer in self.shared:
            edges = layer(edges).relu_()
        return self.pooled(torch.cat([edges.amax(0), edges.mean(0), (10 * radius).log()[:, None]], 1))


class PointNet(Network):
    """Set abstraction on the voxels and on ever coarser cells, then propagation back with skip links.

    Cells of a grid take the place of farthest-point sampling, which is sequential. It needs no features, but uses
    any that it is given.

    Args:
        cells: edge of the cells of each coarser level, metres.
        channels: width of the code on the voxels, and on each level.
        k: neighbours on the coarser levels.
        depth: layers of the MLP that neighbours share.
    """

    needs_features = False

    def __init__(
        self,
        cells: Sequence[float] = (0.12, 0.3, 0.75),
        channels: Sequence[int] = (32, 48, 64, 64),
        k: int = 10,
        depth: int = 1,
    ) -> None:
        super().__init__()
        require_counts("model.head", k=k, depth=depth)
        for cell in cells:
            require_positive("model.head", cells=cell)
        for width in channels:
            require_counts("model.head", 2, channels=width)
        if len(channels) != len(cells) + 1:
            raise UserError("model.head.channels must have one entry more than model.head.cells.")
        self.cells, self.channels, self.k, self.depth = list(cells), list(channels), k, depth

    def build(self, width: int) -> None:
        widths = pairwise([width, *self.channels])
        self.down = nn.ModuleList(SetAbstraction(finer, own // 2, own, self.depth) for finer, own in widths)
        self.up = nn.ModuleList(
            nn.Sequential(nn.Linear(own + coarser, own), nn.LayerNorm(own), nn.ReLU())
            for own, coarser in pairwise(self.channels)
        )
        own = self.channels[0]
        self.refine = SetAbstraction(own, own // 2, own, self.depth)
        self.decide = nn.Sequential(nn.Linear(2 * own, own), nn.ReLU(), nn.Linear(own, 1))

    def logits(self, features: Tensor, graph: Graph) -> Tensor:
        xyz, batch = graph.xyz, graph.batch
        code = self.down[0](xyz, features, graph.neighbours)
        skips = []
        for size, abstract in zip(self.cells, self.down[1:], strict=True):
            with torch.autocast(xyz.device.type, enabled=False):
                level = coarsen(xyz, batch, size, self.k)
            skips.append((code, level.cells.inverse))
            xyz, batch = level.xyz, level.cells.batch
            code = abstract(xyz, segment_mean(code, level.cells.inverse, len(xyz)), level.neighbours)
        for (skip, cell), propagate in zip(reversed(skips), reversed(self.up), strict=True):
            code = propagate(torch.cat([skip, gather_rows(code, cell)], 1))
        refined = self.refine(graph.xyz, code, graph.neighbours[:, : self.k])
        return self.decide(torch.cat([code, refined], 1))[:, 0]
