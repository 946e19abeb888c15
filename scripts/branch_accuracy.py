"""Print the table of docs/branches.md: how many branches of simulated trees each method finds.

    python scripts/branch_accuracy.py [--seeds 100 101 102 103 104]

A true branch is found if one reported branch shares more than half of their points (IoU above 0.5, the rule
for trees), so a branch that is split or merged is missed. All the tree's true wood points count, whether or
not the labels call them wood.
"""

import argparse
from collections.abc import Callable
from dataclasses import fields

import numpy as np
import torch

from forestseg.cloud import PointCloud
from forestseg.measure.branches.itakura import ItakuraBranches
from forestseg.measure.branches.skeleton import SkeletonBranches
from forestseg.metrics.instances import score_instances
from forestseg.ops.raster import Raster
from forestseg.ops.spacing import point_spacing, scramble
from forestseg.ops.voxel import voxelize
from forestseg.scene import Branches, Stems, Trees
from forestseg.simulate import Forest, Scanner, grow_tree, merge_scans, sample, scan

LONG = 0.5
KINDS = ("conifer", "broadleaf", "orchard")


def as_trees(cloud: PointCloud, forest: Forest) -> tuple[Trees, Stems]:
    """The stage's inputs for a cloud of tree points, from the truth. Of the stems, only the feet are known."""
    batch, count = cloud.fields["ref_tree"].long() - 1, len(forest.trees["x"])
    trees = Trees(
        cloud, batch, count, cloud.xyz[:, 2], Raster.covering(cloud.xyz, 1, 0), point_spacing(cloud.xyz)
    )
    foot = cloud.xyz.new_tensor(np.column_stack([forest.trees[name] for name in "xyz"]) - cloud.origin)
    return trees, Stems(**dict.fromkeys(field.name for field in fields(Stems)) | {"foot": foot})


def true_wood(cloud: PointCloud) -> torch.Tensor:
    return cloud.fields["ref_wood"] > 0


def spoiled_wood(cloud: PointCloud) -> torch.Tensor:
    """In 10 cm cubes, 15% of the wood is called leaf and 3% of the foliage wood."""
    cubes = voxelize(cloud.xyz, 0.1)
    luck = scramble(cubes.keys)[cubes.inverse]
    return torch.where(true_wood(cloud), luck > 0.15, luck < 0.03)


def classified_wood(cloud: PointCloud) -> torch.Tensor:
    from forestseg.config.build import build
    from forestseg.config.compose import compose

    return build(compose().leafwood, "leafwood")(cloud, cloud.fields["ref_tree"].long() - 1) > 0.5


def scanned(forest: Forest) -> PointCloud:
    spots = [(9.0, 0.0), (-4.5, 7.8), (-4.5, -7.8)]
    return merge_scans([scan(forest, Scanner(x, y, step_deg=0.08), seed=n) for n, (x, y) in enumerate(spots)])


CASES: dict[str, tuple[Callable[[Forest], PointCloud], Callable[[PointCloud], torch.Tensor]]] = {
    "2 cm, true labels": (lambda forest: sample(forest, 0.02).cloud, true_wood),
    "4 cm, true labels": (lambda forest: sample(forest, 0.04).cloud, true_wood),
    "2 cm, spoiled labels": (lambda forest: sample(forest, 0.02).cloud, spoiled_wood),
    "2 cm, default classifier": (lambda forest: sample(forest, 0.02).cloud, classified_wood),
    "3 scans, true labels": (scanned, true_wood),
}


def match(cloud: PointCloud, forest: Forest, found: Branches) -> dict[str, np.ndarray]:
    """For each true branch over 0.5 m, its errors (NaN if missed); for each reported one, whether it is real."""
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102, 103, 104])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    forests = [(kind, grow_tree(kind, seed=seed)) for kind in KINDS for seed in args.seeds]
    print(
        f"| cloud | method | true | found | {' / '.join(KINDS)} | real | inclination error | length error |"
    )
    print("|---" * 8 + "|")
    for case in args.cases:
        take, label = CASES[case]
        results: dict[str, dict[str, list]] = {"skeleton": {}, "itakura": {}}
        for kind, forest in forests:
            cloud = take(forest)
            (trees, stems), wood = as_trees(cloud, forest), label(cloud)
            for name, method in (("skeleton", SkeletonBranches()), ("itakura", ItakuraBranches())):
                results[name].setdefault(kind, []).append(match(cloud, forest, method(trees, wood, stems)))
        for name, by_kind in results.items():
            every = summarise([result for kind in KINDS for result in by_kind[kind]])
            each = " / ".join(f"{summarise(by_kind[kind])['found']:.0%}" for kind in KINDS)
            print(
                f"| {case} | `{name}` | {every['branches']} | {every['found']:.1%} | {each} | {every['real']:.0%} "
                f"| {every['inclination']:.1f}° | {100 * every['length']:.0f} cm |",
                flush=True,
            )


if __name__ == "__main__":
    main()
