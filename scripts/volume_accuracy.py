"""Print the table of docs/measurements.md: the voxel volume over the true volume, by voxel size."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.stats import qmc

from forestseg.cloud import PointCloud
from forestseg.measure.volume import VoxelVolume
from forestseg.ops.grids.raster import Raster
from forestseg.scene import Trees
from forestseg.simulate import TreeSpec, simulate_tree

SIZES = (0.02, 0.05, 0.1, 0.2, 0.4)
SPACING = 0.005
PLACES = 24  # a solid's volume depends on where the voxels cut it, so it is averaged over this many


def shapes(rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray, float, int]]:
    """The name, points and true volume of each shape, and the closing radius that it gets."""
    yield "block of 0.5 × 0.5 × 1 m, points throughout", rng.random((400_000, 3)) * [0.5, 0.5, 1], 0.25, 1
    for diameter, closing in ((0.1, 1), (0.3, 1), (0.3, 8), (1.0, 1)):
        turn, z = rng.random((2, round(2 * math.pi * diameter / SPACING**2)))
        ring = diameter / 2 * np.column_stack([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)])
        name = f"bark of a {100 * diameter:g} cm stem" + (f", `closing_radius={closing}`" * (closing > 1))
        yield name, np.column_stack([ring, 2 * z]), math.pi * diameter**2 / 2, closing
    for name, foliage in (("leaf-off", 0), ("leaf-on", 1)):
        tree = simulate_tree(TreeSpec("orchard", foliage=foliage), seed=0, spacing=SPACING)
        yield f"simulated orchard tree, {name}", tree.cloud.xyz.numpy(), tree.trees["wood_volume_m3"][0], 1


def volume(points: np.ndarray, stage: VoxelVolume) -> float:
    xyz = torch.tensor(points, dtype=torch.float32)
    batch = torch.zeros(len(xyz), dtype=torch.int64)
    return float(stage(Trees(PointCloud(xyz), batch, 1, xyz[:, 2], Raster.covering(xyz, 1, 0), SPACING)))


def main() -> None:
    rng = np.random.default_rng(0)
    shifts = qmc.Halton(3, scramble=False).random(PLACES + 1)[1:]
    print(f"| shape | {' | '.join(f'{100 * size:g} cm' for size in SIZES)} |\n{'|---' * (len(SIZES) + 1)}|")
    for name, points, true, closing in shapes(rng):
        found = [
            [volume(points + size * shift, VoxelVolume(size, closing)) for shift in shifts] for size in SIZES
        ]
        print(f"| {name} | {' | '.join(f'{np.mean(volumes) / true:.2f}' for volumes in found)} |", flush=True)


if __name__ == "__main__":
    main()
