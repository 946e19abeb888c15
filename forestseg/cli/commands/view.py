"""`forestseg view`: a cloud or a result in an Open3D window."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from forestseg.cli.console import say
from forestseg.cli.options import path
from forestseg.cli.reading import read_settings
from forestseg.errors import UserError, warn

if TYPE_CHECKING:
    import pandas as pd

    from forestseg.cloud import PointCloud

_MOST_CYLINDERS = 200_000  # the thickest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=path, metavar="PATH", help="a point cloud, or the folder of a run")
    parser.add_argument(
        "--colour",
        "--color",
        choices=["tree", "wood", "branch", "rgb", "height", "intensity", "kind"],
        help="what to colour by at first (default: the first of these that the cloud has)",
    )
    parser.add_argument(
        "--show",
        choices=["both", "cylinders", "points"],
        default="both",
        help="what to show at first of a run that has cylinders (default: both)",
    )
    parser.add_argument(
        "--max-points", type=int, default=5_000_000, metavar="N", help="thin to this many (default: 5000000)"
    )
    parser.add_argument("--screenshot", type=path, metavar="OUT.png", help="save a picture, and close")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier picture")


def main(args: argparse.Namespace) -> int:
    import torch

    from forestseg.io.atomic import atomic_path, check_output
    from forestseg.pipeline import NOISE
    from forestseg.report.viewer import colourings, load_open3d, show

    file = args.path / "points.laz" if args.path.is_dir() else args.path
    if args.path.is_dir() and not file.exists():
        raise UserError(f"{args.path} has no points.laz: give a point cloud, or the folder that `run` wrote.")
    if args.max_points < 1:
        raise UserError(f"--max-points must be 1 or more, but is {args.max_points}.")
    if args.screenshot is not None:
        if args.screenshot.suffix.lower() != ".png":
            raise UserError(f"--screenshot writes PNG, so {args.screenshot} must end in .png.")
        check_output(args.screenshot, [file], args.overwrite)
    (options,) = read_settings(args.overrides)
    load_open3d()

    cloud, cylinders = _read(args.path, file, options)
    if cylinders is None and args.show == "cylinders":
        raise UserError(
            f"{args.path} has no cylinders: give the folder of a run whose cylinders.csv has rows."
        )
    rows = torch.arange(len(cloud))
    if "tree_id" in cloud.fields and "classification" in cloud.fields:  # a far stray would shrink the view
        rows = rows[cloud.fields["classification"] != NOISE]
    if len(rows) > args.max_points:
        rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[: args.max_points]]
    shown = cloud.select(rows)
    names = colourings(shown)
    say(f"Showing {len(shown):,} of {len(cloud):,} points.")
    keys = [f"{number} {name}" for number, name in enumerate(names, 1)]
    if cylinders is not None:
        drawn = cylinders.nlargest(_MOST_CYLINDERS, "radius_m")
        say(f"Showing {len(drawn):,} of {len(cylinders):,} cylinders: blue were measured, orange inferred.")
        cylinders, keys = drawn, [*keys, "C points or cylinders"]
    title = f"forestseg: {args.path.name}".encode("utf-8", "replace").decode()
    if args.screenshot is None:
        say(f"Keys: {', '.join(keys)}, Q to close.")
        show(shown, title, args.colour or names[0], None, cylinders, args.show)
    else:
        with atomic_path(args.screenshot) as temporary:
            show(shown, title, args.colour or names[0], temporary, cylinders, args.show)
        say(f"Wrote {args.screenshot}")
    return 0


def _read(given: Path, file: Path, options: dict[str, Any]) -> "tuple[PointCloud, pd.DataFrame | None]":
    """The points and, of a run that has any, its cylinders about their origin."""
    from dataclasses import replace

    from forestseg.io import read
    from forestseg.report.wood import ENDS
    from forestseg.results.result import load

    if not (given / "cylinders.csv").is_file():
        return read(file, **options), None
    try:
        result = load(given)  # It knows the unit and the up axis that the run used.
    except UserError as error:
        warn(f"The cylinders are not shown. {error}")
        return read(file, **options), None
    cloud, table = read(file, **options) if options else result.cloud, result.tables.get("cylinders")
    if table is None or table.empty:
        return cloud, None
    if not {*ENDS, "radius_m", "measured"} <= set(table.select_dtypes("number")):
        warn(f"The cylinders are not shown. {given / 'cylinders.csv'} was changed: restore it, or run again.")
        return cloud, None
    return cloud, replace(result, cloud=cloud).local_table("cylinders").dropna(subset=[*ENDS, "radius_m"])
