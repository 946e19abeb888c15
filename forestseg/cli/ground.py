"""`forestseg ground`: classify the ground, and give each point its height above it."""

import argparse

from forestseg.cli import options
from forestseg.cli.console import print_figures, progress, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_cloud_to_cloud(parser, "the points, with classification and height_above_ground")


def main(args: argparse.Namespace) -> int:
    options.check_cloud_to_cloud(args)

    from forestseg.config.compose import compose
    from forestseg.io import write_points
    from forestseg.pipeline import GROUND, NOISE, analyse_ground
    from forestseg.runner import Runner

    runner = Runner(compose("config", args.overrides, args.config_dir))
    with progress() as step:
        with step("read"):
            cloud = runner.read([args.input])
        with runner.computing():
            points = analyse_ground(cloud.to(runner.device), runner.stages, step=step).points
        with step("write"):
            write_points(args.output, cloud, points)
    classes = points["classification"]
    print_figures(
        {
            "points": len(cloud),
            "ground": int((classes == GROUND).sum()),
            "noise": int((classes == NOISE).sum()),
        }
    )
    say(f"Wrote {args.output}")
    return 0
