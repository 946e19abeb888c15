"""Tiny labelled trees made of plain shapes: a pole, straight limbs, and a puff of leaves on each limb."""

import numpy as np
import torch

from forestseg.cloud import PointCloud


def toy_tree(seed, points=1500):
    """(points, 4) rows of x, y, z and 1 for wood. The pole is 4 m tall and 16 cm thick."""
    random = np.random.default_rng(seed)
    on_pole, on_limbs = points // 3, points // 6
    angle = random.uniform(0, 2 * np.pi, on_pole)
    pole = np.column_stack([0.08 * np.cos(angle), 0.08 * np.sin(angle), random.uniform(0, 4, on_pole)])
    turn = random.uniform(0, 2 * np.pi) + np.arange(4) * np.pi / 2
    forks = np.column_stack([np.zeros((4, 2)), random.uniform(2.5, 3.8, 4)])
    limbs = np.column_stack([np.cos(turn), np.sin(turn), random.uniform(0.4, 0.9, 4)])
    limb = random.integers(4, size=on_limbs)
    wood = np.vstack([pole, forks[limb] + limbs[limb] * random.uniform(0, 0.8, (on_limbs, 1))])
    limb = random.integers(4, size=points - len(wood))
    leaves = forks[limb] + 1.2 * limbs[limb] + random.normal(0, 0.18, (len(limb), 3))
    xyz = np.vstack([wood, leaves]) + random.normal(0, 0.002, (points, 3))
    return np.column_stack([xyz, np.arange(points) < len(wood)])


def toy_cloud(seed, points=1500):
    """The same tree as a cloud and its (points,) bool labels."""
    rows = torch.from_numpy(toy_tree(seed, points))
    return PointCloud(rows[:, :3].float()), rows[:, 3] > 0


def write_lewos(folder, ids, points=1500):
    """One file for each id, named and laid out as LeWoS is."""
    folder.mkdir(parents=True, exist_ok=True)
    for number in ids:
        np.savetxt(folder / f"{number}_avec_feuilles_Ref.txt", toy_tree(number, points), "%.4f %.4f %.4f %d")
    return folder
