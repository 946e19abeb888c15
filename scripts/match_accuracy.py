"""Print how rightly and how fast stem maps are matched, over many seeds."""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from pages import table

from forestseg.errors import UserError
from forestseg.survey.matching.alignment import align
from forestseg.survey.matching.stem_map import SIZES, StemMap, as_complex

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
MISSING, JITTER = 0.3, 0.3  # of each map's trees; metres along each axis
Random = np.random.Generator
Trial = tuple[StemMap, np.ndarray, StemMap, np.ndarray]
"""Two maps, each with the true number of its trees."""


def stem_map(trees: pd.DataFrame) -> StemMap:
    xy = trees[["x", "y"]].to_numpy()
    return StemMap(as_complex(xy), np.log(trees.reindex(columns=list(SIZES)).to_numpy(float)))


def disturbed(scan: StemMap, field: StemMap, number: np.ndarray, random: Random, sizes: int = 2) -> Trial:
    """Both maps thinned, and the field's turned, shifted, jittered and left with so many kinds of size."""
    kept, tallied = (random.permutation(len(own))[: round((1 - MISSING) * len(own))] for own in (scan, field))
    position = field.position[tallied] + as_complex(random.normal(0, JITTER, (len(tallied), 2)))
    position = position * np.exp(2j * np.pi * random.random()) + complex(*random.uniform(-1e4, 1e4, 2))
    measured = np.where(np.arange(2) < sizes, field.sizes[tallied], np.nan)
    return StemMap(scan.position[kept], scan.sizes[kept]), number[kept], StemMap(position, measured), tallied


def forest(count: int, random: Random, pattern: str = "random", spread: float = 0.3) -> StemMap:
    """Simulated trees, 1,100 a hectare, with the given spread of the logarithm of DBH."""
    side = round(count**0.5)
    position = as_complex(random.uniform(0, 3 * side, (count, 2)))
    if pattern == "grid":
        position = 3 * (np.arange(count) % side + 1j * (np.arange(count) // side))
    elif pattern == "clumped":
        position = position[np.arange(count) // 4] + as_complex(random.normal(0, 0.8, (count, 2)))
    dbh = random.normal(np.log(15), spread, count)
    return StemMap(position, np.stack([dbh, 0.6 * dbh + 1 + random.normal(0, spread / 4, count)], 1))


def remeasured(stems: StemMap, random: Random, sizes: int = 2) -> Trial:
    again = StemMap(stems.position, stems.sizes + random.normal(0, 0.05, stems.sizes.shape))
    return disturbed(again, stems, np.arange(len(stems)), random, sizes)


def unrelated(scan: StemMap, field: StemMap, random: Random, sizes: int = 2) -> Trial:
    return disturbed(scan, field, np.full(len(scan), -1), random, sizes)


def strangers(count: int, pattern: str, random: Random) -> Trial:
    return unrelated(
        forest(count, random, pattern), forest(count, random, pattern), random, random.integers(3)
    )


def overlaid(count: int, random: Random) -> Trial:
    return forest(count, random), np.full(count, -1), forest(count, random), np.arange(count)


def within(stems: StemMap, radius: float, random: Random) -> Trial:
    """A circular field plot somewhere in a large scan."""
    scan, number, field, tallied = remeasured(stems, random)
    near = np.abs(field.position - random.choice(field.position)) < radius
    return scan, number, StemMap(field.position[near], field.sizes[near]), tallied[near]


def cases(results: list[Path]) -> dict[str, tuple[Callable[[Random], Trial], float]]:
    """How to make a trial of each case, and the share of the seeds that it gets."""
    made: dict[str, tuple[Callable[[Random], Trial], float]] = {}
    fields = {}
    for name, folder in zip(("pine_flat", "pine_steep"), results, strict=True):
        scan = stem_map(pd.read_csv(folder / "trees.csv"))
        field = stem_map(
            pd.read_csv(DATA / "plots" / f"{name}.csv").rename(columns={"field_dbh_cm": "dbh_cm"})
        )
        number = field.nearest(scan.position, 1)[:, 0]
        number[np.abs(field.position[number] - scan.position) > 0.5] = -1
        fields[name] = field
        for sizes, told in ((2, "DBH and height"), (1, "DBH"), (0, "no sizes")):
            trial = (scan, field, number)
            made[f"`{name}` (composed), {told}"] = (lambda r, t=trial, s=sizes: disturbed(*t, r, s), 1)
    return made | {
        "unrelated: `pine_steep` and `pine_flat`": (lambda r: unrelated(scan, fields["pine_flat"], r), 1),
        "unrelated: `pine_steep` and random": (lambda r: unrelated(scan, forest(50, r), r, r.integers(3)), 2),
        "unrelated: 6 to 15 trees each": (lambda r: strangers(r.integers(9, 22), "random", r), 2),
        "unrelated: clumped": (lambda r: strangers(80, "clumped", r), 1),
        "unrelated: two grids": (lambda r: strangers(64, "grid", r), 0.5),
        "unrelated: in the same coordinates": (lambda r: overlaid(r.integers(4, 40), r), 1),
        "grid, trees all alike": (lambda r: remeasured(forest(r.integers(4, 13) ** 2, r, "grid", 0), r), 1),
        "grid, sizes differ": (lambda r: remeasured(forest(100, r, "grid"), r), 0.5),
        "plot of 15 m radius in 5,000 trees": (lambda r: within(forest(7143, r), 15, r), 0.05),
        "5,000 trees each": (lambda r: remeasured(forest(7143, r), r), 0.02),
    }


def run_case(make: Callable[[Random], Trial], seeds: int) -> list[str]:
    total, slowest = Counter[str](), 0.0
    for seed in range(seeds):
        scan, number, field, tallied = make(np.random.default_rng(seed))
        start = time.process_time()
        try:
            found = align(scan, field)
        except UserError:
            total["refused"] += 1
        else:
            right = int((number[found.rows] == tallied[found.other_rows]).sum())
            total["wrong" if 2 * right < len(found.rows) else "right"] += 1
            total.update(good=right, made=len(found.rows), true=len(np.intersect1d(number, tallied)))
        slowest = max(slowest, time.process_time() - start)
    shares = [f"{total['good'] / total[of]:.1%}" if total[of] else "" for of in ("made", "true")]
    return [*map(str, (seeds, total["right"], total["refused"], total["wrong"])), *shares, f"{slowest:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs=2, type=Path, help="the results of pine_flat and of pine_steep")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--only", default="", help="the cases with this in their name")
    args = parser.parse_args()
    header = ["maps", "seeds", "aligned rightly", "refused", "aligned wrongly", "pairs that are right"]
    rows = [
        [name, *run_case(make, max(1, round(share * args.seeds)))]
        for name, (make, share) in cases(args.results).items()
        if args.only in name
    ]
    print(table([*header, "true pairs found", "slowest, CPU s"], rows))


if __name__ == "__main__":
    main()
