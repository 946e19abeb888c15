"""Regenerate the tables on real scenes and on flags in docs/measurements.md.

    python scripts/real_accuracy.py DATA [--parts stand streets survey flags]

The scores come from the reference data's own scorer, score.py beside DATA, which shares no code with
forestseg. It leaves out the points that a scene's authors did not label.
"""

import argparse
import runpy
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

from pages import PAGE, table, update_page

import forestseg
from forestseg.errors import collect_warnings

# No score depends on the stages that these leave out.
INVENTORY = ("leafwood=none", "volume=none", "output.report=false")
KINDS = {"**Defaults**": (), "`kinds=rules`": ("kinds=rules",), "`kinds=none`": ("kinds=none",)}
STAND = "real/slope_stand"
FORESTS = (STAND, "plots/pine_flat", "plots/pine_steep", "plots/mixed")


@cache
def score(data: Path, scorer: str, cloud: str, *words: str, truth: str = ".laz") -> dict[str, float]:
    """Run one cloud, and score the result against the file that has its name with the ending `truth`."""
    print(cloud, *words, file=sys.stderr)
    judge = runpy.run_path(str(data.resolve().parent / "score.py"))[scorer]
    with tempfile.TemporaryDirectory() as out, collect_warnings():
        forestseg.run(data / f"{cloud}.laz", [*INVENTORY, *words], output=out)
        return judge(data / f"{cloud}{truth}", Path(out))


def joined(scores: dict[str, float], *names: str) -> str:
    return " / ".join(f"{scores[name]:.2f}" for name in names if name in scores)


def stand(data: Path) -> str:
    rows = []
    for label, words in KINDS.items():
        found = score(data, "plot", STAND, *words)
        errors = f"{found['omission']} / {found['commission']}"
        logs = joined(found, "log_recall", "log_precision")
        rows.append([label, joined(found, "f1", "coverage"), errors, logs, joined(found, "ground_kappa")])
    header = ["`slope_stand`", "F1 / coverage", "trees missed / false", "deadwood recall / precision"]
    return table([*header, "ground kappa"], rows)


def streets(data: Path) -> str:
    names, rows = sorted(path.stem for path in data.glob("streets/*.laz")), []
    for label, words in KINDS.items():
        found = [score(data, "street", f"streets/{name}", *words) for name in names]
        cells = [f"{joined(s, 'recall', 'precision')}, {s['false_trees']} of {s['trees']}" for s in found]
        rows.append([label, *cells])
    return table(["recall / precision of tree points, false trees", *(f"`{name}`" for name in names)], rows)


def survey(data: Path) -> str:
    found = score(data, "stem_map", "real/mountain_airborne", "preset=airborne", truth="_field.csv")
    cells = [joined(found, name) for name in ("f1", "recall", "precision", "height_mae")]
    return table(
        ["`mountain_airborne`", "F1", "recall", "precision", "height MAE, m"], [["**Defaults**", *cells]]
    )


def flags(data: Path) -> str:
    names = ("right", "unflagged", "right_and_unflagged")
    counts = {f"`{Path(cloud).name}`": [score(data, "plot", cloud)[n] for n in names] for cloud in FORESTS}
    counts["**all**"] = [sum(column) for column in zip(*counts.values(), strict=True)]

    def share(part: float, whole: float) -> str:
        return f"{part} of {whole}" + (f", {part / whole:.0%}" if whole else "")

    rows = [[plot, share(both, clear), share(both, right)] for plot, (right, clear, both) in counts.items()]
    return table(["plot", "unflagged trees that are right", "right trees that are unflagged"], rows)


PARTS: dict[str, Callable[[Path], str]] = {part.__name__: part for part in (stand, streets, survey, flags)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds real/, streets/ and plots/")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    if not (args.data / "real").is_dir() or not (args.data.resolve().parent / "score.py").is_file():
        parser.error(f"{args.data} must hold the folder real, and have score.py beside it")
    for part in args.parts:
        text = PARTS[part](args.data)
        print(f"{text}\n", flush=True)
        update_page(PAGE, part, text)


if __name__ == "__main__":
    main()
