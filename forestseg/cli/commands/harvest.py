"""`forestseg yield`: fit harvest to tree volume, and predict the other trees."""

import argparse
import json
import os
from itertools import count
from pathlib import Path

from forestseg.cli import options
from forestseg.cli.console import print_figures, say
from forestseg.cli.reading import keys_of, read_settings
from forestseg.io.atomic import atomic_path, check_output

FORMAT_VERSION = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("trees", type=options.path, metavar="TREES.csv", help="the tree table of `forestseg run`")
    add("harvest", type=options.path, metavar="HARVEST.csv", help="tree_id or x and y, and the yield")
    add("-o", "--output", type=options.path, metavar="DIR", help="default: a new folder yield, yield_2, ...")
    add("--overwrite", action="store_true", help="replace earlier results")
    add(
        "--predictor",
        default="voxel_volume_m3",
        metavar="NAME",
        help="column of TREES (default: %(default)s)",
    )
    add("--column", metavar="NAME", help="the column of HARVEST that holds the yield")
    add("--by", choices=["auto", "id", "position"], default="auto", help="how rows find their trees")
    add(
        "--max-distance",
        type=float,
        default=1.5,
        metavar="D",
        help="from a position to its tree, in the unit of the coordinates (default: %(default)s)",
    )


def main(args: argparse.Namespace) -> int:
    harvest_settings, tree_settings = read_settings(args.overrides, ("read", "trees"))
    folder = args.output or (Path("yield") if args.overwrite else _new_folder())
    table, summary, picture = (
        check_output(folder / f"yield.{suffix}", [args.trees, args.harvest], args.overwrite)
        for suffix in ("csv", "json", "png")
    )

    from forestseg.io import read_table, write_table
    from forestseg.survey.harvest.estimate import HARVEST_COLUMNS, estimate_yield
    from forestseg.survey.harvest.plot import draw_yield

    with keys_of("trees"):
        trees = read_table(args.trees, **tree_settings)
        if trees.find(args.predictor):
            trees.numbers(trees.require(args.predictor))  # so that a bad cell is blamed on this file's keys
    harvest = read_table(args.harvest, HARVEST_COLUMNS, **harvest_settings)
    estimate = estimate_yield(trees, harvest, args.predictor, args.column, args.by, args.max_distance)
    facts = {"predictor": estimate.predictor, "column": estimate.column, **estimate.figures}
    draw_yield(estimate, picture)
    write_table(table, estimate.table)
    with atomic_path(summary) as temporary:
        temporary.write_text(json.dumps({"format_version": FORMAT_VERSION, **facts}, indent=2) + "\n")
    print_figures({_LABELS.get(name, name.replace("_", " ")): _shown(value) for name, value in facts.items()})
    say(f"Wrote {table}, {summary} and {picture}")
    return 0


_LABELS = {
    "r2": "R²",
    "rmse": "RMSE",
    "leave_one_out_rmse": "leave-one-out RMSE",
    "leave_one_out_mae": "leave-one-out MAE",
    "total": "total, harvested and predicted",
}


def _shown(value: object) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def _new_folder() -> Path:
    names = ("yield" if number == 1 else f"yield_{number}" for number in count(1))
    return Path(next(name for name in names if not os.path.lexists(name)))
