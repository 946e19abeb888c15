"""Print the table of docs/measurements.md: how many branches of simulated trees each method finds.

    python scripts/branch_accuracy.py [--seeds 100 101 102 103 104]

A true branch is found if one reported branch shares more than half of their points (IoU above 0.5, the rule
for trees), so a branch that is split or merged is missed. All the tree's true wood points count, whether or
not the labels call them wood. `skeleton` is given the probability of wood, as it is in a run.
"""

import argparse
from collections.abc import Callable
from itertools import chain, product
from typing import NamedTuple

import numpy as np
import torch

from forestseg.cloud import PointCloud
from forestseg.config.build import build
from forestseg.config.compose import compose
from forestseg.measure.branches.itakura import ItakuraBranches
from forestseg.measure.branches.skeleton import SkeletonBranches
from forestseg.metrics.instances import score_instances
from forestseg.ops.grids.raster import Raster
from forestseg.ops.spatial.spacing import point_spacing
from forestseg.scene import Branches, Stems, Trees
from forestseg.simulate import Forest, Scanner, TreeSpec, grow_tree, merge_scans, sample, scan

LONG = 0.5
KINDS = ("conifer", "broadleaf", "orchard")


def as_trees(cloud: PointCloud) -> tuple[Trees, Stems]:
    """The stage's inputs for a cloud of one simulated tree, whose foot is at z = 0."""
    xyz, level = cloud.xyz, -cloud.origin[2]
    batch, terrain = torch.zeros(len(xyz), dtype=torch.int64), Raster.covering(xyz, 1, level)
    trees = Trees(cloud, batch, 1, xyz[:, 2] - level, terrain, point_spacing(xyz))
    return trees, build(compose().dbh, "dbh")(trees)


def true_wood(cloud: PointCloud) -> torch.Tensor:
    return cloud.fields["ref_wood"] > 0


def classified_wood(cloud: PointCloud) -> torch.Tensor:
    return build(compose().leafwood, "leafwood")(cloud, cloud.fields["ref_tree"].long() - 1)


def scanned(forest: Forest) -> PointCloud:
    spots = [(9.0, 0.0), (-4.5, 7.8), (-4.5, -7.8)]
    return merge_scans([scan(forest, Scanner(x, y, step_deg=0.08), seed=n) for n, (x, y) in enumerate(spots)])


def sampled(spacing: float) -> Callable[[Forest], PointCloud]:
    return lambda forest: sample(forest, spacing).cloud


class Case(NamedTuple):
    """How much foliage the trees have, how their points are taken, and the probability that each is wood."""

    foliage: float
    take: Callable[[Forest], PointCloud]
    label: Callable[[PointCloud], torch.Tensor]


CASES = {
    "2 cm, true labels": Case(1, sampled(0.02), true_wood),
    "3 cm, true labels": Case(1, sampled(0.03), true_wood),
    "4 cm, true labels": Case(1, sampled(0.04), true_wood),
    "3 scans, true labels": Case(1, scanned, true_wood),
    "2 cm, leaf-off, classified": Case(0, sampled(0.02), classified_wood),
    "2 cm, leaf-on, classified": Case(1, sampled(0.02), classified_wood),
}
METHODS = {"skeleton": SkeletonBranches(), "itakura": ItakuraBranches()}


def match(cloud: PointCloud, forest: Forest, found: Branches) -> dict[str, np.ndarray]:
    """Of branches over 0.5 m: each true one's errors (NaN if missed), and if each reported one is real."""
    wood = true_wood(cloud) | (found.branch_id > 0)
    pairs = score_instances(cloud.fields["ref_branch"][wood].long(), found.branch_id[wood]).pairs
    true, reported = pairs.numpy().T - 1
    truth, table = forest.branches, {name: column.numpy() for name, column in found.table.items()}
    errors = {}
    for name in ("inclination_deg", "length_m"):
        error = np.full(len(truth[name]), np.nan)
        error[true] = np.abs(table[name][reported] - truth[name][true])
        errors[name] = error[truth["length_m"] > LONG]
    return errors | {"real": np.isin(np.flatnonzero(table["length_m"] > LONG), reported)}


def summarise(results: list[dict[str, np.ndarray]]) -> dict[str, float]:
    angle, length, real = (np.concatenate([result[name] for result in results]) for name in results[0])
    found = ~np.isnan(angle)
    return {
        "branches": len(angle),
        "found": found.mean(),
        "real": real.mean() if len(real) else np.nan,
        "inclination": np.median(angle[found]) if found.any() else np.nan,
        "length": np.median(length[found]) if found.any() else np.nan,
    }


def ceiling(cloud: PointCloud, forest: Forest, wood: torch.Tensor) -> np.ndarray:
    """Whether over half of each long branch is called wood: no more can be found from the labels alone."""
    branch, bins = cloud.fields["ref_branch"].long(), len(forest.branches["length_m"]) + 1
    kept = 2 * branch[wood].bincount(minlength=bins) > branch.bincount(minlength=bins)
    return kept[1:].numpy()[forest.branches["length_m"] > LONG]


def row(case: Case, seeds: list[int]) -> list[str]:
    results: dict[str, dict[str, list]] = {name: {kind: [] for kind in KINDS} for name in METHODS}
    findable = []
    for kind, seed in product(KINDS, seeds):
        forest = grow_tree(TreeSpec(kind, foliage=case.foliage), seed=seed)
        cloud = case.take(forest)
        (trees, stems), wood = as_trees(cloud), case.label(cloud)
        findable.append(ceiling(cloud, forest, wood > 0.5))
        for name, method in METHODS.items():
            given = wood if name == "skeleton" else wood > 0.5
            results[name][kind].append(match(cloud, forest, method(trees, given, stems)))
    ours, published = (summarise(list(chain(*by_kind.values()))) for by_kind in results.values())
    return [
        f"{np.concatenate(findable).mean():.0%} of {ours['branches']}",
        f"{ours['found']:.1%}",
        " / ".join(f"{summarise(results['skeleton'][kind])['found']:.0%}" for kind in KINDS),
        f"{ours['real']:.0%}",
        f"{ours['inclination']:.1f}°",
        f"{100 * ours['length']:.0f} cm",
        f"{published['found']:.0%}, {published['inclination']:.1f}°",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102, 103, 104])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    print(
        f"| cloud | labelled wood | found | {' / '.join(KINDS)} | real | inclination | length | `itakura` |"
    )
    print("|---" * 8 + "|")
    for name in args.cases:
        print(f"| {name} | {' | '.join(row(CASES[name], args.seeds))} |", flush=True)


if __name__ == "__main__":
    main()
