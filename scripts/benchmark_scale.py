"""Time `forestseg run` on a plot and on copies of it side by side, for the tables of docs/measurements.md.

    python scripts/benchmark_scale.py PLOT.laz [--times 10 | --agreement] [--write] [key=value ...]

Each run is a process of its own, timed from start to exit. With `--write`, the rows replace those that
the page has for the same plot and settings.
Use a quiet machine, with 100 bytes of free disk for each point.
"""

import argparse
import json
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import laspy
import numpy as np
import psutil
from pages import PAGE, split_page, update_page

HEADERS = {
    "growth": [
        "| run | points | tiles | trees | time | per million points | growth | peak memory | machine |",
        "|---|--:|--:|--:|--:|--:|--:|--:|---|",
    ],
    "agreement": [
        "| run | tiles | F1 | DBH within 2 mm | largest difference in DBH | in height |",
        "|---|--:|--:|--:|--:|--:|",
    ],
}
TILE_SHARE = 0.55  # of the plot's points in a tile with its buffer: about four tiles for a 30 m plot
CHUNK_POINTS = 1_000_000


@dataclass(frozen=True)
class Run:
    """What one process found and took."""

    summary: dict
    seconds: float
    cpu_seconds: float
    peak_gib: float

    @property
    def per_million(self) -> float:
        return self.seconds / self.summary["points"] * 1e6


def write_copies(plot: Path, times: int, path: Path) -> None:
    """Lay copies of a plot in a near square. Each mirrors its neighbours, so the ground has no steps."""
    with laspy.open(plot) as reader:
        header = reader.header
        ends = [
            [(int(chunk[axis].min()), int(chunk[axis].max())) for axis in "XY"]
            for chunk in reader.chunk_iterator(CHUNK_POINTS)
        ]
    low, high = np.min(ends, (0, 2)).tolist(), np.max(ends, (0, 2)).tolist()
    columns = math.ceil(math.sqrt(times))
    with laspy.open(path, "w", header=header) as writer:
        for copy in range(times):
            with laspy.open(plot) as reader:
                for chunk in reader.chunk_iterator(CHUNK_POINTS):
                    for axis, place, first, last in zip(
                        "YX", divmod(copy, columns), low[::-1], high[::-1], strict=True
                    ):
                        inside = last - chunk[axis] if place % 2 else chunk[axis] - first
                        chunk[axis] = inside + first + place * (last - first + 1)
                    writer.write_points(chunk)


def measure(cloud: Path, output: Path, settings: list[str]) -> Run:
    """Run the main job in a new process."""
    start = time.perf_counter()
    words = [sys.executable, "-m", "forestseg", "run", str(cloud), "-o", str(output), *settings]
    _, status, usage = os.wait4(subprocess.Popen(words, stdout=subprocess.DEVNULL).pid, 0)
    seconds = time.perf_counter() - start
    if status:
        sys.exit(f"forestseg run failed on {cloud}.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 2**30
    summary = json.loads((output / "summary.json").read_bytes())
    return Run(summary, seconds, usage.ru_utime + usage.ru_stime, peak)


def machine() -> str:
    """The cores, the processor and the memory."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.partition(":")[2] for line in lines if line.startswith("model name")), platform.machine()
    )
    return f"{os.cpu_count()} cores, {name.strip()}, {psutil.virtual_memory().total / 2**30:.0f} GiB"


def growth_rows(label: str, plot: Path, times: int, settings: list[str], scratch: Path) -> list[str]:
    """A row for the plot and one for its copies. The growth is that of the time per point."""
    one = measure(plot, scratch / "one", settings)
    write_copies(plot, times, scratch / "many.laz")
    many = measure(scratch / "many.laz", scratch / "many", settings)
    print(f"CPU seconds: {one.cpu_seconds:.1f} and {many.cpu_seconds:.1f}")
    growth = f"{many.per_million / one.per_million - 1:+.0%}"
    return [
        f"| {label} | {run.summary['points'] / 1e6:.1f} M | {run.summary['tiles']} | {run.summary['trees']} "
        f"| {run.seconds:.0f} s | {run.per_million:.2f} s | {grown} | {run.peak_gib:.2f} GiB | {machine()} |"
        for run, grown in ((one, ""), (many, growth))
    ]


def agreement_rows(label: str, plot: Path, settings: list[str], scratch: Path) -> list[str]:
    """A row that holds the plot in small tiles against the plot in one piece."""
    import torch

    import forestseg
    from forestseg.metrics import score_instances

    points = measure(plot, scratch / "whole", settings).summary["points"]
    measure(plot, scratch / "tiled", [*settings, f"tiling.points={round(TILE_SHARE * points)}"])
    runs = [forestseg.load(scratch / name) for name in ("whole", "tiled")]
    scores = score_instances(*(torch.tensor(run.points["tree_id"]) for run in runs))
    whole, tiled = (
        run.trees[["dbh_cm", "height_m"]].to_numpy()[ids - 1]
        for run, ids in zip(runs, scores.pairs.numpy().T, strict=True)
    )
    dbh, height = np.abs(whole - tiled).T
    within = (dbh <= 0.2) | (np.isnan(whole[:, 0]) & np.isnan(tiled[:, 0]))
    return [
        f"| {label} | {runs[1].summary['tiles']} | {scores.f1:.3f} | {within.sum()} of {len(within)} "
        f"| {10 * np.nanmax(dbh):.1f} mm | {height.max():.2f} m |"
    ]


def write_rows(table: str, label: str, rows: list[str]) -> None:
    """Put the rows in one of the page's tables, in place of those with the same label."""
    header, (_, inside, _) = HEADERS[table], split_page(PAGE, table)
    old = [line for line in inside.splitlines() if line.startswith("| ") and line not in header]
    lines = [*header, *(line for line in old if not line.startswith(f"| {label} |")), *rows]
    update_page(PAGE, table, "\n".join(lines))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("plot", type=Path, help="a LAS or LAZ file")
    add("settings", nargs="*", metavar="key=value", help="for both runs")
    add("--times", type=int, default=10, help="copies of the plot (default: 10)")
    add("--agreement", action="store_true", help="compare the plot in tiles and in one piece instead")
    add("--scratch", type=Path, help="a folder on a disk, not in memory (default: the system's)")
    add("--write", action="store_true", help="put the rows in docs/measurements.md")
    args = parser.parse_intermixed_args()

    label = " ".join(f"`{word}`" for word in [args.plot.stem, *args.settings])
    with tempfile.TemporaryDirectory(prefix="forestseg-scale-", dir=args.scratch) as scratch:
        if args.agreement:
            table, rows = "agreement", agreement_rows(label, args.plot, args.settings, Path(scratch))
        else:
            table, rows = "growth", growth_rows(label, args.plot, args.times, args.settings, Path(scratch))
    print(*HEADERS[table], *rows, sep="\n")
    if args.write:
        write_rows(table, label, rows)


if __name__ == "__main__":
    main()
