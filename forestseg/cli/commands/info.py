"""`forestseg info`: describe a point cloud file."""

import argparse
import json
from typing import Any

from forestseg.cli import options
from forestseg.cli.console import say
from forestseg.cli.reading import read_settings
from forestseg.errors import collect_warnings, warn


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=options.path, metavar="INPUT", help="a point cloud")
    parser.add_argument("--json", action="store_true", help="print JSON")


def main(args: argparse.Namespace) -> int:
    from forestseg.io.describe import describe
    from forestseg.io.options import ReadOptions

    (settings,) = read_settings(args.overrides)
    with collect_warnings() as warnings:
        facts = describe(args.input, ReadOptions(**settings))
    for message in warnings:
        warn(message)
    if args.json:
        print(json.dumps({**facts, "warnings": warnings}, indent=2))
        return 0
    for name, value in facts.items():
        if value not in (None, []) or name in ("crs", "unit"):
            say(f"{name.replace('_', ' '):<16} {_shown(name, value)}")
    return 0


def _shown(name: str, value: Any) -> str:
    if value is None:
        return "not stated, taken as m" if name == "unit" else "none"
    if isinstance(value, list):
        return ("; " if name == "scanners" else ", ").join(_shown("", item) for item in value)
    if isinstance(value, float):
        return f"{value:.12g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
