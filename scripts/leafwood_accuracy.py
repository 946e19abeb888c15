"""Regenerate the tables of docs/measurements.md from the reference data.

    python scripts/leafwood_accuracy.py DATA                   everything
    python scripts/leafwood_accuracy.py DATA --parts speed     the timings alone, on a quiet machine

Each part is kept in scripts/measured/leafwood.json as it is measured; those not run come from there.
"""

import argparse
import os
import platform
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from pages import PAGE, keep_figures, kept_figures, table, update_page
from torch import Tensor
from train_leafwood import RECIPES, follow_recipe

from forestseg import read
from forestseg.config.build import build
from forestseg.config.compose import compose
from forestseg.errors import UserError
from forestseg.leafwood.checkpoint import load_classifier
from forestseg.ops.segment import segment_argmin
from forestseg.ops.spatial.voxels import voxelize
from forestseg.simulate import TreeSpec, simulate_tree

PARTS = (*RECIPES, "checks", "speed")
# Nine folds leave one tree out at a time. The slowest model to train leaves out three.
FOLDS = dict.fromkeys(RECIPES, 9) | {"pointnet": 3}
SCORES = ("accuracy", "miou", "wood_recall", "wood_precision", "leaf_recall", "leaf_precision")
SIMULATED = (
    TreeSpec("broadleaf", height=10, dbh=0.25, crown_radius=2.5),
    TreeSpec("conifer", height=12, dbh=0.22, crown_radius=1.8),
    TreeSpec("orchard"),
)
Rows = list[list[str]]


def cross_validate(model: str, data: Path) -> dict[str, Any]:
    """Each tree's scores from a model that follows the shipped recipe without that tree, and their mean."""
    with tempfile.TemporaryDirectory() as folder:
        split = ["split=kfold", f"split.folds={FOLDS[model]}", "split.validation=0"]
        rows = follow_recipe(model, data, Path(folder), *split).table("test")
    return {row["tree"]: {name: round(row[name], 4) for name in SCORES} for row in rows}


def check_default(data: Path) -> dict[str, float]:
    """The shipped default on bare trees, and on dense simulated trees beside their thinned selves."""
    model, shares = load_classifier(), {}
    for path in sorted((data / "trees").glob("leaf_off_*")):
        shares[f"Points called wood in `{path.name}`, a real bare tree"] = _share(model(read(path)) > 0.5)
    for spec in SIMULATED:
        dense = simulate_tree(spec, spacing=0.005).cloud
        voxels = voxelize(dense.xyz, 0.02)
        lots = torch.rand(len(dense), generator=torch.Generator().manual_seed(0))
        kept = segment_argmin(lots, voxels.inverse, len(voxels))
        same = (model(dense)[kept] > 0.5) == (model(dense.select(kept)) > 0.5)
        shares[f"Labels that agree at 5 mm and 2 cm, simulated {spec.kind} tree"] = _share(same)
    return shares


def time_models(data: Path) -> dict[str, Any]:
    """Wall seconds for a million points of the labelled trees, the better of two passes, without reading."""
    clouds = [read(path) for path in sorted((data / "leafwood").glob("*.txt"))]
    seconds = {}
    for name in RECIPES:
        model, passes = build(compose("config", [f"leafwood={name}"]).leafwood, "leafwood"), []
        for _ in range(2):
            started = time.perf_counter()
            for cloud in clouds:
                model(cloud)
            passes.append(time.perf_counter() - started)
        seconds[name] = round(min(passes) / sum(map(len, clouds)) * 1e6, 1)
    machine = f"{torch.get_num_threads()} of {os.cpu_count()} {platform.machine()} cores"
    return {"machine": machine, "seconds": seconds}


def tables(kept: dict[str, Any]) -> dict[str, Rows]:
    """The page's tables, of whatever has been measured."""
    models = [name for name in RECIPES if name in kept]
    found: dict[str, Rows] = {}
    if models:
        means = [["model", "folds", *(name.replace("_", " ").replace("miou", "mIoU") for name in SCORES)]]
        means += [[f"`{m}`", str(FOLDS[m]), *(f"{kept[m]['mean'][s]:.3f}" for s in SCORES)] for m in models]
        trees = [["accuracy / mIoU", *(f"`{m}`" for m in models)]]
        trees += [
            [f"`{tree}`", *("{accuracy:.3f} / {miou:.3f}".format(**kept[m][tree]) for m in models)]
            for tree in kept[models[0]]
            if tree not in ("mean", "overall")
        ]
        found |= {"models": means, "trees": trees}
    if "checks" in kept:
        found["checks"] = [["check", "share"], *([name, f"{v:.1%}"] for name, v in kept["checks"].items())]
    if "speed" in kept:
        found["speed"] = [["model", f"seconds per million points, on {kept['speed']['machine']}"]]
        found["speed"] += [[f"`{name}`", f"{value:.1f}"] for name, value in kept["speed"]["seconds"].items()]
    return found


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder that holds leafwood/ and trees/")
    parser.add_argument(
        "--parts", nargs="*", choices=PARTS, default=PARTS, help="none only rewrites the page"
    )
    args = parser.parse_args(argv)
    if args.parts and not all((args.data / name).is_dir() for name in ("leafwood", "trees")):
        parser.error(f"{args.data} must hold the folders leafwood and trees")
    others = {"checks": check_default, "speed": time_models}
    for part in args.parts:
        print(part, file=sys.stderr)
        figures = others[part](args.data) if part in others else cross_validate(part, args.data)
        keep_figures("leafwood", kept_figures("leafwood") | {part: figures})
    for name, (head, *rows) in tables(kept_figures("leafwood")).items():
        update_page(PAGE, f"leafwood_{name}", table(head, rows))


def _share(mask: Tensor) -> float:
    return round(float(mask.float().mean()), 4)


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        sys.exit(f"error: {error}")
