"""`forestseg ground`: classify the ground, and give each point its height above it."""

import argparse

from forestseg.cli import options
from forestseg.cli.console import print_figures, progress, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_cloud_to_cloud(parser, "the points, with classification and height_above_ground")


def main(args: argparse.Namespace) -> int:
    options.check_cloud_to_cloud(args)

    from forestseg.config.compose import compose
    from forestseg.jobs.labelling import label_ground
    from forestseg.jobs.runner import Runner

    runner = Runner(compose("config", args.overrides, args.config_dir), args.config_dir)
    with progress(runner.device_name) as step:
        counts = label_ground(args.input, runner, args.output, step)
    print_figures(counts)
    say(f"Wrote {args.output}")
    return 0
