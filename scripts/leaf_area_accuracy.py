"""Measure the leaf area that `stand=rays` gives on simulated five-scan plots, against their true area.

python scripts/leaf_area_accuracy.py [PLOT ...] [--size 14] [--step 0.25]
python scripts/leaf_area_accuracy.py --speed      beams a second through a 20 m plot
"""

import argparse
import resource
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.config.build import build_stages
from forestseg.config.compose import compose
from forestseg.errors import collect_warnings
from forestseg.ops import VoxelGrid, path_lengths
from forestseg.pipeline import PIPELINE, analyse
from forestseg.simulate import Forest, Scanner, grow_plot, merge_scans, scan
from forestseg.simulate.shapes import Leaves, frame, unit
from forestseg.stages import Step

# Kind of tree, LAI, and how the leaves lie. All but `grown` are discs, and `scattered` ones fill a layer.
PLOTS = {
    "broadleaf-0.8": ("broadleaf", 0.8, "grown"),
    "broadleaf-5": ("broadleaf", 5.0, "grown"),
    "conifer-1.5": ("conifer", 1.5, "grown"),
    "conifer-4": ("conifer", 4.0, "grown"),
    "level-3": ("broadleaf", 3.0, "level"),
    "random-3": ("broadleaf", 3.0, "random"),
    "upright-3": ("broadleaf", 3.0, "upright"),
    "scattered-level-2": ("broadleaf", 2.0, "scattered level"),
    "scattered-random-5": ("broadleaf", 5.0, "scattered random"),
    "scattered-upright-2": ("broadleaf", 2.0, "scattered upright"),
}
DISC_RADIUS = 0.04
NEEDED = ("noise", "ground", "kinds", "canopy", "segmentation", "dbh", "leafwood")
STATIONS = ((0.5, 0.5), (0.15, 0.15), (0.85, 0.15), (0.85, 0.85), (0.15, 0.85))


def grown(name: str, size: float) -> Forest:
    kind, lai, habit = PLOTS[name]
    seed = 100 + list(PLOTS).index(name)
    usual = grow_plot(kind, seed=seed, size=size, shrubs=0)
    foliage = lai * size**2 / usual.leaves.areas().sum()
    forest = grow_plot(
        kind, seed=seed, size=size, shrubs=0, trees=[replace(s, foliage=foliage) for s in usual.specs]
    )
    if habit == "grown":
        return forest
    rng = np.random.default_rng(seed)
    pick = rng.integers(len(forest.leaves.plant), size=round(lai * size**2 / (np.pi * DISC_RADIUS**2)))
    centre = forest.leaves.centre[pick] + rng.normal(0, 0.1, (len(pick), 3))
    if habit.startswith("scattered"):
        low, high = np.quantile(centre[:, 2], [0.05, 0.95])
        centre = rng.uniform([0, 0, low], [size, size, high], centre.shape)
    squeeze = {"level": [0.15, 0.15, 0], "random": [1, 1, 1], "upright": [1, 1, 0.15]}[habit.split()[-1]]
    normal = rng.standard_normal(centre.shape) * squeeze + [0, 0, habit.endswith("level")]
    major, minor = frame(unit(normal))
    return replace(
        forest, leaves=Leaves(centre, major * DISC_RADIUS, minor * DISC_RADIUS, forest.leaves.plant[pick])
    )


def scanned(forest: Forest, step: float) -> PointCloud:
    scans = []
    for number, place in enumerate(np.array(STATIONS) * forest.size):
        while np.linalg.norm(forest.feet[:, :2] - place, axis=1).min() < 0.8:
            place += 0.2
        scanner = Scanner(*place.tolist(), step_deg=step, heading_deg=37.3 * number)
        scans.append(scan(forest, scanner, seed=number))
    return merge_scans(scans)


def mean_angle(leaves: Leaves) -> float:
    upward = np.abs(unit(np.cross(leaves.major, leaves.minor))[:, 2])
    return float(np.average(np.degrees(np.arccos(upward.clip(max=1))), weights=leaves.areas()))


class TrueWood:
    whole_plot = True

    def __call__(self, cloud: PointCloud, batch: Tensor) -> Tensor:
        return cloud.fields["ref_wood"].float()


def figures(cloud: PointCloud, true_labels: bool, step: Step = nullcontext) -> dict[str, float]:
    """Of the default run, without the stages that have no bearing on leaves."""
    methods = build_stages(compose("config", []))
    if true_labels:
        methods = replace(methods, leafwood=TrueWood())
    pipeline = [stage for stage in PIPELINE if stage.name in NEEDED or "stand" in stage.needs]
    with collect_warnings(), torch.no_grad():
        return analyse(cloud, methods, step=step, pipeline=pipeline).figures


def accuracy(names: Sequence[str], size: float, step: float) -> Iterator[list[str]]:
    yield [
        "plot and LAI",
        "own labels",
        "true labels",
        "change at half the resolution",
        "leaf angle",
        "true angle",
        "unseen",
    ]
    for name in names:
        forest = grown(name, size)
        cloud, truth = scanned(forest, step), forest.leaves.areas().sum()
        halved = cloud.select((cloud.fields["scan_row"] % 2 == 0) & (cloud.fields["scan_column"] % 2 == 0))
        own, true, coarse = figures(cloud, False), figures(cloud, True), figures(halved, False)
        areas = [found["leaf_area_m2"] for found in (own, true, coarse)]
        errors = [f"{ratio - 1:+z.1%}" for ratio in (areas[0] / truth, areas[1] / truth, areas[2] / areas[0])]
        angles = [f"{angle:.0f}°" for angle in (own["leaf_angle_deg"], mean_angle(forest.leaves))]
        yield [name, *errors, *angles, f"{own['unseen_share']:.1%}"]


def speed(step: float) -> Iterator[list[str]]:
    """The time of all that `stand=rays` adds to a run, from rebuilding the grids to the densities."""
    spent = np.zeros(2)

    @contextmanager
    def timed(name: str) -> Iterator[None]:
        start = np.array([time.perf_counter(), time.process_time()])
        yield
        spent[:] += (name == "beams") * (np.array([time.perf_counter(), time.process_time()]) - start)

    path_lengths(*torch.rand(3, 100_000, 3), VoxelGrid(1.0, (0, 0, 0), (1, 1, 1)))  # loads the compiled walk
    figures(scanned(grown("random-3", 20), step), True, timed)
    beams = len(STATIONS) * round(360 / step) * round(150 / step) / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    yield ["threads", "million beams", "seconds", "CPU seconds", "million beams a second", "peak GiB"]
    yield [
        str(torch.get_num_threads()),
        *(f"{value:.2f}" for value in (beams, *spent, beams / spent[0], peak)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("plots", nargs="*", help=f"of {', '.join(PLOTS)}; all by default")
    parser.add_argument("--size", type=float, default=14.0, help="edge of the plots, metres")
    parser.add_argument("--step", type=float, default=0.25, help="between beams, degrees")
    parser.add_argument("--speed", action="store_true")
    args = parser.parse_args()
    if unknown := set(args.plots) - set(PLOTS):
        parser.error(f"there is no plot {min(unknown)}")
    rows = speed(args.step) if args.speed else accuracy(args.plots or list(PLOTS), args.size, args.step)
    for number, row in enumerate(rows):
        print(f"| {' | '.join(row)} |" + ("" if number else f"\n{'|---' * len(row)}|"), flush=True)


if __name__ == "__main__":
    main()
