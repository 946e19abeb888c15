"""Crowded stands of roughened simulated trees, on which the arbiter of crowns is trained.

The simulator's trees are more regular and better seen than scanned ones. Here they lose limbs, bend, blur and
thin out, and are stood so close that their crowns run through one another.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from forestseg.ops.paths import shortest_paths, subtree_sum
from forestseg.ops.segment import segment_max, segment_sum
from forestseg.ops.spacing import scramble
from forestseg.ops.voxel import voxel_downsample, voxelize
from forestseg.segmentation.claims import Claims, Grown, stake_claims
from forestseg.segmentation.geodesic import Geodesic
from forestseg.segmentation.seeds import rough_girths
from forestseg.simulate import TreeSpec, simulate_tree

_SEED_HEIGHT = 1.8


class Example(NamedTuple):
    """The claims in one stand, and (C, K) the share of each claimant's points that lie in the clump."""

    claims: Claims
    truth: Tensor


def crowded_example(seed: int, trees: int = 12) -> Example:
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
    shares = segment_sum(torch.ones(len(xyz)), clump * trees + tree, (len(claims.size) + 1) * trees).view(
        -1, trees
    )
    truth = (shares / shares.sum(0))[:-1].gather(1, claims.tree.clamp(min=0))
    return Example(claims, truth * claims.allowed)


def _stand(random: np.random.Generator, trees: int) -> tuple[Tensor, Tensor, Tensor]:
    """(N, 3) points, their (N,) tree, and whether each is on its lowest stem."""
    pure = random.random() < 0.5
    conifers = random.choice([0.0, 0.3, 0.3, 1.0]) if pure else 0.3
    girth = random.uniform(0.11, 0.22) if pure else random.uniform(0.16, 0.3)
    side = math.sqrt(trees) * girth**0.7 * (random.uniform(8, 14) if pure else random.uniform(11, 18))
    slope = random.uniform(0, 0.6) * (random.random() < 0.5)
    spacing, tufts = random.choice([0.03, 0.03, 0.035, 0.05]), random.uniform(0.02, 0.12)
    feet = np.zeros((0, 2))
    while len(feet) < trees:
        foot = random.uniform(0, side, 2)
        if np.all(np.hypot(*(feet - foot).T) > min(1.2, side / 7)):
            feet = np.vstack([feet, foot])
    parts, stems = [], []
    for x, y in feet:
        kind = "conifer" if random.random() < conifers else "broadleaf"
        blur = tufts if pure else random.uniform(0.0, 0.06)
        xyz, stem = _tree(random, kind, girth * random.lognormal(0, 0.35), spacing, blur, pure)
        parts.append(xyz + torch.tensor([x, y, slope * x]).float())
        stems.append(stem)
    tree = torch.repeat_interleave(torch.tensor([len(part) for part in parts]))
    return torch.cat(parts), tree, torch.cat(stems)


def _tree(
    random: np.random.Generator, kind: str, dbh: float, spacing: float, blur: float, pure: bool
) -> tuple[Tensor, Tensor]:
    dbh = min(max(dbh, 0.06), 0.55)
    height = min(42 * dbh**0.6 * random.lognormal(0, 0.13 if pure else 0.25), 34)
    spec = TreeSpec(
        kind,
        dbh=dbh,
        height=height,
        crown_radius=6 * dbh**0.7 * random.lognormal(0, 0.2 if pure else 0.3),
        crown_base=max(height * random.uniform(0.2 if pure else 0.1, 0.6 if pure else 0.78), 2.0),
        lean_deg=min(random.exponential(3.5), 20),
        lean_azimuth_deg=random.uniform(0, 360),
        foliage=0.0 if not pure and random.random() < 0.2 else random.uniform(0.5, 1.5),
    )
    simulated = simulate_tree(spec, seed=int(random.integers(1 << 30)), spacing=spacing)
    xyz, fields = simulated.cloud.coordinates().float(), simulated.cloud.fields
    draws = torch.Generator().manual_seed(int(random.integers(1 << 30)))
    leaf, branch = fields["ref_wood"] == 0, fields["ref_branch"].long()
    stem = ~leaf & (branch == 0) & (xyz[:, 2] < _SEED_HEIGHT)
    up = (xyz[:, 2] / height).clamp(0, 1)

    # Whole limbs go, more of them on one side.
    parent = torch.zeros(len(simulated.branches["parent"]) + 1, dtype=torch.int64)
    parent[1:] = torch.as_tensor(simulated.branches["parent"])
    for _ in range(4):
        branch = torch.where(parent[branch] > 0, parent[branch], branch)
    side = segment_sum(xyz[:, 0] - xyz[:, 0].median(), branch, len(parent)) > 0
    odds = random.uniform(0.3, 0.7) if kind == "conifer" else random.uniform(0, 0.4)
    lost = torch.rand(len(parent), generator=draws) < odds + (1 - odds) * side * random.uniform(0, 0.8)
    keep = (branch == 0) | ~lost[branch]
    # Patches of some crowns are shaded from all scanners.
    patch = voxelize(xyz, random.uniform(0.2, 0.4))
    keep &= (
        scramble(patch.keys + int(random.integers(1 << 30)))[patch.inverse] > random.uniform(-0.3, 0.2) * up
    )
    # Needles, twigs and wind blur the foliage and the thin wood.
    rows = keep.nonzero()[:, 0]
    crown = rows[leaf[rows] | (branch[rows] > 0) | (up[rows] > 0.6)]
    rows = torch.cat([rows, crown.repeat(int(blur / 0.025))])
    xyz, up = xyz[rows], up[rows]
    haze = torch.where(
        leaf[rows] | (torch.rand(len(rows), generator=draws) < random.uniform(0, 0.6) * up), 1, 0.3 * up
    )
    xyz += (torch.rand(xyz.shape, generator=draws) - 0.5) * (3.4 * blur * haze)[:, None]
    # The density differs from tree to tree, and from place to place within one.
    waves = (xyz @ torch.tensor(random.normal(0, 1.5, (3, 4))).float()).sin().sum(1) * random.uniform(0, 0.4)
    seen = random.uniform(0.4 if pure else 0.15, 1) * (1 - random.uniform(0, 0.7) * up**2) * waves.exp()
    kept = (torch.rand(len(rows), generator=draws) < seen) | stem[rows]
    xyz, up, rows = xyz[kept], up[kept], rows[kept]

    bend = torch.tensor(random.normal(0, 0.025 * height, (2, 2))).float()
    xyz[:, :2] += (
        up[:, None] ** 3 * bend[0] + torch.sin(random.uniform(4, 9) * up)[:, None] * up[:, None] * bend[1] / 2
    )
    turn = random.uniform(0, 2 * math.pi)
    xyz[:, :2] = xyz[:, :2] @ torch.tensor(
        [[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]]
    )
    return xyz, stem[rows]
