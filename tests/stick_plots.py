"""Plots built from rods and cones on level ground, whose right segmentation is plain."""

import math

import torch

from forestseg.cloud import PointCloud
from forestseg.ops.grids.raster import Raster
from forestseg.scene import Ground, Plot


def rod(start, end, step=0.05):
    start, end = torch.tensor(start, dtype=torch.float32), torch.tensor(end, dtype=torch.float32)
    return start + torch.linspace(0, 1, int((end - start).norm() / step) + 1)[:, None] * (end - start)


def cone(x, y, height, radius, depth, density=15, seed=0):
    """What a scanner above sees of a crown: `density` points per m², in the metre under its surface."""
    u, turn, inside = torch.rand(
        3, round(density * math.pi * radius**2), generator=torch.Generator().manual_seed(seed)
    )
    out, angle = u.sqrt(), math.tau * turn
    z = height - depth * out - inside
    return torch.stack([x + radius * out * angle.cos(), y + radius * out * angle.sin(), z], 1)


def plot_of(*parts):
    """A plot without ground points whose terrain is z = 0, and the part that each point is from."""
    xyz = torch.cat([torch.zeros(0, 3), *parts]) + 0.0013  # off the faces of the voxels
    part = torch.arange(len(parts)).repeat_interleave(
        torch.tensor([len(p) for p in parts], dtype=torch.int64)
    )
    ground = Ground(torch.zeros(len(xyz), dtype=torch.bool), Raster.covering(xyz, 1.0, 0.0))
    return Plot(PointCloud(xyz), ground, xyz[:, 2].clone(), 0.05), part


def labels_by_part(label, part):
    """The labels found in each part, with the trees numbered from 0 in the order in which they are met."""
    numbers = {-1: -1}
    found = [label[part == number].unique().tolist() for number in part.unique()]
    return [[numbers.setdefault(tree, len(numbers) - 1) for tree in trees] for trees in found]
