"""Crowded stands of roughened simulated trees, on which the arbiter of crowns is trained.

The simulator's trees are more regular and better seen than scanned ones. Here they lose limbs, bend, blur and
thin out, and are stood so close that their crowns run through one another.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from forestseg.ops.graphs.paths import shortest_paths, subtree_sum
from forestseg.ops.segment import segment_max, segment_sum
from forestseg.ops.spatial.voxels import voxel_downsample, voxelize
from forestseg.segmentation.geodesic import Geodesic
from forestseg.segmentation.growing.claims import Claims, Grown, stake_claims
from forestseg.segmentation.growing.seeds import rough_girths
from forestseg.simulate import TreeSpec, simulate_tree
from forestseg.training.plots.sketches import tufted_tree

_SEED_HEIGHT = 1.8
_KINDS = ("tufted", "conifer", "broadleaf")


class Example(NamedTuple):
    """The claims in one stand, and the truth.

    Attributes:
        own: (C, K) points of each claimant that lie in the clump.
        points: (C,) all points in the clump.
        total: (T,) points of each tree.
    """

    claims: Claims
    own: Tensor
    points: Tensor
    total: Tensor

    def iou(self, belief: Tensor) -> Tensor:
        """(T,) overlap of each true tree with the one that the (C, K) shares of the clumps make up."""
        tree = self.claims.tree.clamp(min=0).flatten()
        both, found = (
            segment_sum((belief * part).flatten(), tree, len(self.total))
            for part in (self.own, self.points[:, None])
        )
        return both / (self.total + found - both)


def crowded_example(seed: int, trees: int = 10) -> Example:
    """Grow a stand from its true stems, as the default segmentation would."""
    xyz, tree, stem = _stand(np.random.default_rng(seed), trees)
    method = Geodesic(checkpoint=None)
    nodes, voxels = voxel_downsample(xyz, method.voxel)
    graph = method.connect(nodes, nodes[:, 2], method.voxel)
    label = segment_max(tree.masked_fill(~stem, -1), voxels.inverse, len(nodes), empty=-1)
    starts = (label >= 0).nonzero()[:, 0]
    paths = shortest_paths(graph.source, graph.target, graph.cost, len(graph), starts)
    flow = subtree_sum(paths.parent, torch.ones(len(graph)))
    graph, kept = graph.within(paths.seed >= 0)
    girth = rough_girths(xyz[stem], tree[stem], trees)
    claims = stake_claims(
        graph,
        Grown(label[starts][paths.seed[kept]], flow[kept], label[kept] >= 0, voxels.counts[kept], girth),
    )
    clump = torch.full_like(label, len(claims.size)).index_copy_(0, kept, claims.member)[voxels.inverse]
    table = (
        torch.bincount(clump * trees + tree, minlength=(len(claims.size) + 1) * trees).view(-1, trees).float()
    )
    own = table[:-1].gather(1, claims.tree.clamp(min=0)) * claims.allowed
    return Example(claims, own, table[:-1].sum(1), table.sum(0))


def _stand(random: np.random.Generator, trees: int) -> tuple[Tensor, Tensor, Tensor]:
    """(N, 3) points, their (N,) tree, and whether each is on its lowest stem."""
    pure = random.random() < 0.68
    girth = random.uniform(0.12, 0.22) if pure else random.uniform(0.16, 0.29)
    side = math.sqrt(trees) * girth**0.7 * (random.uniform(6.5, 12) if pure else random.uniform(9, 15))
    slope = random.uniform(0, 0.6) * (random.random() < 0.5)
    spacing, tuft = random.choice([0.025, 0.03, 0.03, 0.04]), random.uniform(0.2, 0.34)
    # In a real scan neighbours are seen alike, so in most pure stands the density tells nothing.
    shared = int(random.integers(1 << 30)) if pure and random.random() < 0.8 else None
    species = random.choice(_KINDS, p=[0.72, 0.16, 0.12])
    feet = np.zeros((0, 2))
    while len(feet) < trees:
        foot = random.uniform(0, side, 2)
        if np.all(np.hypot(*(feet - foot).T) > min(1.2, side / 7)):
            feet = np.vstack([feet, foot])
    parts, stems = [], []
    for x, y in feet:
        kind = species if pure else random.choice(_KINDS, p=[0.2, 0.2, 0.6])
        look = random if shared is None else np.random.default_rng(shared)
        dbh = min(max(girth * random.lognormal(0, 0.35), 0.06), 0.48)
        height = min(42 * dbh**0.6 * random.lognormal(0, 0.14 if pure else 0.25), 34)
        if kind == "tufted":
            radius = tuft if pure else random.uniform(0.12, 0.3)
            points, on_stem = tufted_tree(random, dbh, height, radius, look.uniform(0.4, 0.9), spacing)
            xyz, stem = torch.from_numpy(points).float(), torch.from_numpy(on_stem)
        else:
            xyz, stem = _simulated_tree(random, look, kind, dbh, height, spacing, pure)
        xyz, stem = _as_scanned(random, look, xyz, stem & (xyz[:, 2] < _SEED_HEIGHT), pure)
        parts.append(xyz + torch.tensor([x, y, slope * x]).float())
        stems.append(stem)
    tree = torch.repeat_interleave(torch.tensor([len(part) for part in parts]))
    return torch.cat(parts), tree, torch.cat(stems)


def _draws(random: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(random.random(shape, dtype=np.float32))


def _simulated_tree(
    random: np.random.Generator,
    look: np.random.Generator,
    kind: str,
    dbh: float,
    height: float,
    spacing: float,
    pure: bool,
) -> tuple[Tensor, Tensor]:
    """(N, 3) points of a tree that has lost limbs and is blurred, and whether each is on its stem."""
    spec = TreeSpec(
        kind,
        dbh=dbh,
        height=height,
        crown_radius=(6 if pure else 7) * dbh**0.7 * random.lognormal(0, 0.2 if pure else 0.3),
        crown_base=max(height * random.uniform(0.2 if pure else 0.1, 0.6 if pure else 0.78), 2.0),
        foliage=0.0 if not pure and random.random() < 0.3 else look.uniform(0.7, 2),
    )
    simulated = simulate_tree(spec, seed=int(random.integers(1 << 30)), spacing=0.8 * spacing)
    xyz, fields = simulated.cloud.coordinates().float(), simulated.cloud.fields
    leaf, branch = fields["ref_wood"] == 0, fields["ref_branch"].long()
    stem, up = ~leaf & (branch == 0), (xyz[:, 2] / height).clamp(0, 1)

    # Whole limbs go, more of them on one side.
    parent = torch.zeros(len(simulated.branches["parent"]) + 1, dtype=torch.int64)
    parent[1:] = torch.as_tensor(simulated.branches["parent"])
    for _ in range(4):
        branch = torch.where(parent[branch] > 0, parent[branch], branch)
    side = segment_sum(xyz[:, 0] - xyz[:, 0].median(), branch, len(parent)) > 0
    odds = random.uniform(0.1, 0.6) if kind == "conifer" else random.uniform(0, 0.3)
    lost = _draws(random, len(parent)) < odds + (1 - odds) * side * random.uniform(0, 0.7)
    rows = ((branch == 0) | ~lost[branch]).nonzero()[:, 0]
    # Needles, twigs and wind blur the foliage and the thin wood.
    blur = look.uniform(0, 0.07) * (look.random() < 0.8)
    rows = torch.cat([rows, rows[~stem[rows]].repeat(int(blur / 0.025))])
    haze = torch.where(
        leaf[rows] | (_draws(random, len(rows)) < look.uniform(0, 0.6) * up[rows]), 1, 0.3 * up[rows]
    )
    return xyz[rows] + (_draws(random, len(rows), 3) - 0.5) * (3.4 * blur * haze)[:, None], stem[rows]


def _as_scanned(
    random: np.random.Generator, look: np.random.Generator, xyz: Tensor, seed: Tensor, pure: bool
) -> tuple[Tensor, Tensor]:
    """Shade, thin, bend and turn a tree, keeping its (N,) bool `seed`. `look` draws how well it is seen."""
    height = float(xyz[:, 2].max())
    up = (xyz[:, 2] / height).clamp(0, 1)
    # Patches of some crowns are shaded from all scanners.
    patch = voxelize(xyz, random.uniform(0.15, 0.35))
    lit = _draws(random, len(patch))[patch.inverse] > look.uniform(-0.3, 0.2) * up
    # The density differs from tree to tree, and from place to place within one.
    waves = (xyz @ torch.tensor(random.normal(0, 1.5, (3, 4))).float()).sin().sum(1) * look.uniform(0, 0.25)
    seen = look.uniform(0.7, 1.2) * random.lognormal(0, 0.08) if pure else min(2 * 0.1 ** random.random(), 1)
    seen = seen * (1 - look.uniform(0, 0.75) * up**2) * waves.exp()
    kept = (lit & (_draws(random, len(xyz)) < seen)) | seed
    xyz, up, seed = xyz[kept], up[kept, None], seed[kept]

    if look.random() < 0.6:  # thinned on a grid, which caps the density
        xyz, voxels = voxel_downsample(xyz, look.uniform(0.025, 0.04))
        up, seed = voxels.mean(up), voxels.mean(seed.float()) > 0.5

    bend = torch.tensor(random.normal(0, 0.022 * height, (2, 2))).float()
    xyz[:, :2] += up**3 * bend[0] + torch.sin(random.uniform(4, 9) * up) * up * bend[1] / 2
    lean = math.radians(min(random.exponential(3.5), 22))
    for angle, plane in zip(
        (random.uniform(0, 7), lean, random.uniform(0, 7)), ([0, 1], [0, 2], [0, 1]), strict=True
    ):
        cos, sin = math.cos(angle), math.sin(angle)
        xyz[:, plane] = xyz[:, plane] @ torch.tensor([[cos, sin], [-sin, cos]])
    return xyz, seed
