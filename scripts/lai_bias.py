"""Measure the error of the voxel model's leaf area, and print the tables of docs/measurements.md.

python scripts/lai_bias.py trees scans          simulated trees and scans, against their true leaf area
python scripts/lai_bias.py thinning [PLOT ...]  the whole default run, on simulated plots and your own
python scripts/lai_bias.py calibrate            stand.block_fill, from other trees than are reported
"""

import argparse
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from statistics import fmean, geometric_mean

import torch
from torch import Tensor

import forestseg
from forestseg.cloud import PointCloud
from forestseg.errors import collect_warnings
from forestseg.ground.lowest import LowestGround
from forestseg.leafwood.scan_rules import ScanRules
from forestseg.ops.grids.raster import Raster
from forestseg.ops.segment import segment_argmin
from forestseg.ops.spatial.spacing import point_spacing
from forestseg.ops.spatial.voxels import voxelize
from forestseg.scene import Ground, Plot
from forestseg.simulate import Scanner, TreeSpec, grow_plot, merge_scans, scan, simulate_plot, simulate_tree
from forestseg.stand.adaptive import AdaptiveStand
from forestseg.stand.miyamoto import MiyamotoStand
from forestseg.stand.voxels import VoxelStand

KINDS = ("conifer", "broadleaf", "orchard")
SPACINGS = (0.01, 0.03, 0.05)
CALIBRATION_SEEDS, REPORTED_SEEDS = range(4), range(10, 14)
STAGES = {"voxels": AdaptiveStand(), "miyamoto": MiyamotoStand()}
STATIONS = ((0.5, 0.5), (11.5, 11.5), (0.5, 11.5), (11.5, 0.5))


def leaf_area(stage: VoxelStand, cloud: PointCloud, wood: Tensor, ground: Ground | None = None) -> float:
    """The stage's total for given labels. Without `ground`, the cloud stands on its lowest point."""
    if ground is None:
        level = Raster.covering(cloud.xyz, 1.0, float(cloud.xyz[:, 2].min()))
        ground = Ground(torch.zeros_like(wood), level)
    plot = Plot(cloud, ground, cloud.xyz[:, 2] - ground.terrain.sample(cloud.xyz), point_spacing(cloud.xyz))
    return stage(plot, wood, torch.zeros_like(wood, dtype=torch.int64), 1).figures["leaf_area_m2"]


def ratios(spec: TreeSpec, spacing: float, seeds: Iterable[int]) -> dict[str, list[float]]:
    """For each stage, estimated over true leaf area of each tree, with true labels."""
    found: dict[str, list[float]] = {name: [] for name in STAGES}
    for seed in seeds:
        tree = simulate_tree(spec, seed=seed, spacing=spacing)
        wood = tree.cloud.fields["ref_wood"].bool()
        for name, stage in STAGES.items():
            found[name].append(leaf_area(stage, tree.cloud, wood) / tree.trees["leaf_area_m2"][0])
    return found


def error(ratio: float) -> str:
    return f"{ratio - 1:+z.0%}" if math.isfinite(ratio) else "empty"


def trees() -> Iterator[Sequence[str]]:
    yield ["trees", *(f"`{name}`, {100 * spacing:g} cm" for name in STAGES for spacing in SPACINGS)]
    specs = {kind: TreeSpec(kind) for kind in KINDS}
    specs |= {f"broadleaf, {share:g} × the leaves": TreeSpec(foliage=share) for share in (0.5, 2)}
    for label, spec in specs.items():
        found = [ratios(spec, spacing, REPORTED_SEEDS) for spacing in SPACINGS]
        yield [label, *(error(fmean(one[name])) for name in STAGES for one in found)]


def scans() -> Iterator[Sequence[str]]:
    columns = [f"`{name}`, {labels}" for name in STAGES for labels in ("true labels", "scan rules")]
    yield ["plot", "scans", *columns, "leaf recall", "wood recall"]
    for kind in KINDS[:2]:
        forest = grow_plot(kind, seed=REPORTED_SEEDS[0], size=12)
        taken = [scan(forest, Scanner(x, y, step_deg=0.1), seed=n) for n, (x, y) in enumerate(STATIONS)]
        for count in (1, len(taken)):
            cloud = merge_scans(taken[:count])
            truth, ruled = cloud.fields["ref_wood"].bool(), ScanRules()(cloud) > 0.5
            ground, plant = LowestGround()(cloud), cloud.fields["ref_ground"] == 0
            areas = [
                leaf_area(stage, cloud, wood, ground) for stage in STAGES.values() for wood in (truth, ruled)
            ]
            recalls = [f"{(ruled == truth)[plant & (truth == wood)].float().mean():.2f}" for wood in (0, 1)]
            yield [kind, str(count), *(error(area / forest.leaves.areas().sum()) for area in areas), *recalls]


def thinning(paths: Sequence[Path]) -> Iterator[Sequence[str]]:
    yield ["plot", "true LAI", "LAI", "one point in 3 cm", "as many, at random", "one point in 5 cm"]
    for kind in KINDS:
        plot = simulate_plot(kind, seed=REPORTED_SEEDS[0], size=8, spacing=0.01)
        yield _thinned(f"simulated {kind}, 1 cm", plot.cloud, plot.forest.leaves.areas().sum())
    for path in paths:
        yield _thinned(f"`{path.stem}`", forestseg.read(path), None)


def _thinned(label: str, cloud: PointCloud, true_area: float | None) -> Sequence[str]:
    def figures(points: PointCloud) -> dict[str, float]:
        return forestseg.run(points, ["branches=none", "volume=none"]).summary["figures"]

    lot = torch.rand(len(cloud), generator=torch.Generator().manual_seed(0))
    # Off the lattice of the model's own voxels, as another program's thinning would be.
    cubes = [voxelize(cloud.xyz + 0.0137, size) for size in (0.03, 0.05)]
    fine, coarse = (segment_argmin(lot, one.inverse, len(one)) for one in cubes)
    whole = figures(cloud)
    changes = [
        figures(cloud.select(rows))["lai"] / whole["lai"]
        for rows in (fine, lot.argsort()[: len(fine)], coarse)
    ]
    truth = "" if true_area is None else f"{whole['lai'] * true_area / whole['leaf_area_m2']:.2f}"
    return [label, truth, f"{whole['lai']:.2f}", *map(error, changes)]


def calibrate() -> Iterator[Sequence[str]]:
    yield ["trees", "block_fill"]
    fills = []
    for kind in KINDS:
        found = [ratios(TreeSpec(kind), spacing, CALIBRATION_SEEDS)["voxels"] for spacing in SPACINGS]
        fills.append(AdaptiveStand().block_fill / geometric_mean(ratio for one in found for ratio in one))
        yield [kind, f"{fills[-1]:.3f}"]
    yield ["all", f"{geometric_mean(fills):.3f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="+", help="trees, scans, thinning or calibrate, and plots to thin")
    words = parser.parse_args().words
    tables = {"trees": trees, "scans": scans, "calibrate": calibrate, "thinning": lambda: thinning(paths)}
    paths = [Path(word) for word in words if word not in tables]
    if paths and "thinning" not in words:
        parser.error(f"{paths[0]} is not one of {', '.join(tables)}")
    with collect_warnings():
        for table in (tables[word] for word in words if word in tables):
            for number, row in enumerate(table()):
                print(f"| {' | '.join(row)} |" + ("" if number else f"\n{'|---' * len(row)}|"), flush=True)
            print()


if __name__ == "__main__":
    main()
