"""Print the tables of docs/measurements.md on cylinders: simulated volumes, real skeletons and a felled tree.

python scripts/wood_accuracy.py [--parts bare leafy real] [--seed 200] [--data ../shared/data]
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pages import table

import forestseg
from forestseg.errors import collect_warnings
from forestseg.simulate import Scanner, TreeSpec, grow_tree, merge_scans, scan

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
WORDS = ["preset=tree", "stand=none", "volume=none", "output.report=false"]
NOISE, STEP_DEG = 0.003, 0.06
FELLED_M3, FELLED_STEM_M3 = 1.013, 0.727  # Momo Takoudjou et al.
# Each tree, and the number of sides from which it is scanned.
BARE = [
    (TreeSpec("orchard", dbh=0.10, foliage=0), 3),
    (TreeSpec("broadleaf", dbh=0.12, foliage=0), 2),
    (TreeSpec("conifer", dbh=0.18, foliage=0), 3),
    (TreeSpec("broadleaf", dbh=0.25, foliage=0, lean_deg=12), 2),
    (TreeSpec("conifer", dbh=0.35, foliage=0), 2),
    (TreeSpec("broadleaf", dbh=0.40, foliage=0, fork_height=5), 2),
    (TreeSpec("broadleaf", dbh=0.60, foliage=0), 3),
]
LEAFY = [
    (TreeSpec("orchard", dbh=0.11), 3),
    (TreeSpec("broadleaf", dbh=0.15), 2),
    (TreeSpec("conifer", dbh=0.22), 3),
    (TreeSpec("broadleaf", dbh=0.32), 2),
]


def simulated(specs: Sequence[tuple[TreeSpec, int]], seed: int, *words: str) -> str:
    rows, errors = [], []
    for number, (spec, sides) in enumerate(specs):
        forest = grow_tree(spec, seed=seed + number)
        truth = {name: float(column[0]) for name, column in forest.trees.items()}
        away, turns = max(8, 0.6 * truth["height_m"]), np.arange(sides) * math.tau / sides
        scanners = [
            Scanner(away * math.cos(a), away * math.sin(a), step_deg=STEP_DEG, noise=NOISE) for a in turns
        ]
        cloud = merge_scans([scan(forest, scanner, seed=n) for n, scanner in enumerate(scanners)])
        tree = forestseg.run(cloud, [*WORDS, *words]).trees.iloc[0]
        errors.append(tree.wood_volume_m3 / truth["wood_volume_m3"] - 1)
        branches = tree.branch_volume_m3 / (truth["wood_volume_m3"] - truth["stem_volume_m3"]) - 1
        name = f"{spec.kind}, {truth['field_dbh_cm']:.0f} cm" + ", forked" * bool(spec.fork_height)
        figures = f"{errors[-1]:+.1%}", f"{branches:+.0%}", f"{tree.wood_measured_share:.0%}"
        rows.append([name, str(sides), f"{truth['wood_volume_m3']:.3f}", *figures])
    rows.append(["mean", "", "", f"{np.mean(errors):+.1%}", "", ""])
    return table(["simulated tree", "scans", "true m³", "error", "of the branches", "measured"], rows)


def real(data: Path) -> str:
    rows, scores = [], []
    for truth in sorted((data / "branches").glob("*.csv")):
        with tempfile.TemporaryDirectory() as out:
            forestseg.run(truth.with_suffix(".laz"), [*WORDS, "leafwood=bare"], output=out)
            command = [sys.executable, data.parent / "score.py", "skeleton", truth, out]
            scores.append(json.loads(subprocess.run(command, capture_output=True, check=True).stdout))
        rows.append([f"`{truth.stem}`", *(f"{value:.3f}" for value in scores[-1].values())])
    rows.append(["mean", *(f"{np.mean([own[name] for own in scores]):.3f}" for name in scores[0])])
    tree = forestseg.run(data / "leafwood" / "lewos_1.txt", WORDS).trees.iloc[0]
    wood, branches = tree.wood_volume_m3, tree.branch_volume_m3
    felled = [
        ["felled", *(f"{m3:.3f}" for m3 in (FELLED_M3, FELLED_STEM_M3, FELLED_M3 - FELLED_STEM_M3))],
        ["cylinders", *(f"{m3:.3f}" for m3 in (wood, wood - branches, branches))],
    ]
    skeletons = table(["real branch", "recall", "precision", "F1", "length over true"], rows)
    return f"{skeletons}\n\n{table(['`lewos_1`, m³', 'wood', 'stem', 'branches'], felled)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = {
        "bare": lambda: simulated(BARE, args.seed, "leafwood=bare"),
        "leafy": lambda: simulated(LEAFY, args.seed),
        "real": lambda: real(args.data),
    }
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seed", type=int, default=200)
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    for part in args.parts:
        with collect_warnings():  # a lone tree has no ground
            print(f"{parts[part]()}\n", flush=True)


if __name__ == "__main__":
    main()
