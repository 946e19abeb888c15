"""Time `forestseg run` on a plot and on many copies of it side by side, and write the table of docs/scale.md.

    python scripts/benchmark_scale.py PLOT.laz [--times 10] [--write] [key=value ...]

Each run is a process of its own, timed from start to exit. With `--write`, the two rows replace those that
the page has for the same settings. Use a quiet machine, with 100 bytes of free disk for each point.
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

PAGE = Path(__file__).resolve().parents[1] / "docs" / "scale.md"
START, END = "<!-- benchmark_scale -->\n", "<!-- /benchmark_scale -->\n"
HEADER = [
    "| settings | points | tiles | trees | time | per million points | growth | peak memory | machine |",
    "|---|--:|--:|--:|--:|--:|--:|--:|---|",
]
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


def table_rows(label: str, one: Run, many: Run) -> list[str]:
    """A row for each run. The growth is that of the time per point."""
    growth = f"{many.per_million / one.per_million - 1:+.0%}"
    return [
        f"| {label} | {run.summary['points'] / 1e6:.1f} M | {run.summary['tiles']} | {run.summary['trees']} "
        f"| {run.seconds:.0f} s | {run.per_million:.2f} s | {grown} | {run.peak_gib:.2f} GiB | {machine()} |"
        for run, grown in ((one, ""), (many, growth))
    ]


def write_rows(page: Path, label: str, rows: list[str]) -> None:
    """Put the rows in the page's table, in place of those with the same label."""
    before, _, rest = page.read_text(encoding="utf-8").partition(START)
    table, _, after = rest.partition(END)
    old = [line for line in table.splitlines() if line.startswith("| ") and line not in HEADER]
    lines = [*HEADER, *(line for line in old if not line.startswith(f"| {label} |")), *rows]
    page.write_text(before + START + "\n".join(lines) + "\n" + END + after, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("plot", type=Path, help="a LAS or LAZ file")
    parser.add_argument("settings", nargs="*", metavar="key=value", help="for both runs")
    parser.add_argument("--times", type=int, default=10, help="copies of the plot (default: 10)")
    parser.add_argument(
        "--scratch", type=Path, help="a folder on a disk, not in memory (default: the system's)"
    )
    parser.add_argument("--write", action="store_true", help="put the rows in docs/scale.md")
    args = parser.parse_intermixed_args()

    with tempfile.TemporaryDirectory(prefix="forestseg-scale-", dir=args.scratch) as name:
        scratch = Path(name)
        one = measure(args.plot, scratch / "one", args.settings)
        write_copies(args.plot, args.times, scratch / "many.laz")
        many = measure(scratch / "many.laz", scratch / "many", args.settings)
    label = " ".join(f"`{word}`" for word in args.settings) or "default"
    rows = table_rows(label, one, many)
    print(*HEADER, *rows, sep="\n")
    print(f"CPU seconds: {one.cpu_seconds:.1f} and {many.cpu_seconds:.1f}")
    if args.write:
        write_rows(PAGE, label, rows)


if __name__ == "__main__":
    main()
