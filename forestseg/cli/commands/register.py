"""`forestseg register`: move a scan into map coordinates by its control points."""

import argparse
import json
from typing import TYPE_CHECKING, Any

from forestseg.cli import options
from forestseg.cli.console import print_table, say
from forestseg.cli.reading import keys_of, read_settings
from forestseg.io.atomic import check_output

if TYPE_CHECKING:
    from forestseg.survey.registration.fit import Registration


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=options.path, metavar="SCAN", help="a scan in its own coordinates")
    parser.add_argument(
        "--gcp",
        type=options.path,
        metavar="POINTS.csv",
        required=True,
        help="id, local_x, local_y, local_z, x, y, z",
    )
    options.add_output(parser, "the scan in map coordinates", "OUT.laz")
    parser.add_argument(
        "--model",
        choices=["auto", "rigid", "similarity", "affine"],
        default="auto",
        help="the kind of transform (default: the simplest that fits)",
    )
    parser.add_argument("--drop", action="append", default=[], metavar="ID", help="leave out a control point")
    parser.add_argument("--crs", help="the CRS of the map coordinates, such as EPSG:32632")
    parser.add_argument("--json", action="store_true", help="print JSON, with the fitted matrix")


def main(args: argparse.Namespace) -> int:
    scan_settings, table_settings = read_settings(args.overrides, ("read", "gcp"))
    options.check_cloud_to_cloud(args)
    check_output(args.output, [args.gcp], args.overwrite)

    from forestseg.io.options import ReadOptions
    from forestseg.survey.registration.control import read_control_points
    from forestseg.survey.registration.scan import register_scan

    with keys_of("gcp"):
        control = read_control_points(args.gcp, **table_settings)
    drop = [name for word in args.drop for name in ([word] if word in control.ids else word.split(","))]
    result, scanners = register_scan(
        args.input, control, args.output, args.model, drop, args.crs, ReadOptions(**scan_settings)
    )
    rows = _residual_rows(control.ids, result)
    if args.json:
        facts = {
            "model": result.model,
            "rmse_m": result.rmse,
            "matrix": result.transform.matrix.tolist(),
            "translation": result.transform.translation.tolist(),
            "scanners": [] if scanners is None else scanners.tolist(),
            "control_points": rows,
        }
        print(json.dumps(facts, indent=2))
        return 0
    print_table(rows)
    scale = "" if result.model == "rigid" else f", scale {result.transform.scale:.5f}"
    say(f"{result.model.capitalize()} fit to {result.used.sum()} points: RMSE {result.rmse:.4f} m{scale}")
    if result.remark:
        say(result.remark)
    if scanners is None:
        say("The scan has no scanner position. If it stood at the scan's origin, add read.scanner=[0,0,0].")
    for x, y, z in () if scanners is None else scanners:
        say(f"Scanner at {x:.3f}, {y:.3f}, {z:.3f}")
    say(f"Wrote {args.output}")
    return 0


def _residual_rows(ids: list[str], result: "Registration") -> list[dict[str, Any]]:
    rows = []
    for name, residual, used, suspect in zip(ids, result.residuals, result.used, result.suspect, strict=True):
        offsets = dict(zip(("dx_m", "dy_m", "dz_m"), residual.tolist(), strict=True))
        status = "suspect" if suspect else "ok" if used else "dropped"
        rows.append(
            {"id": name, **offsets, "residual_m": float(residual @ residual) ** 0.5, "status": status}
        )
    return rows
