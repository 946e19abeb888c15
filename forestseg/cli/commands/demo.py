"""`forestseg demo`: simulate a small plot and run everything on it."""

import argparse
from typing import Any

from forestseg.cli import options
from forestseg.cli.commands.run import show_result
from forestseg.cli.console import progress
from forestseg.io.atomic import check_output
from forestseg.results.folder import check_output_folder

PLOT: dict[str, Any] = {"size": 16.0, "trees": 8, "spacing": 0.04, "strays": 50}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_output(parser, "the folder for the plot and its results (default: demo)", "DIR", "demo")
    options.add_config_options(parser)


def main(args: argparse.Namespace) -> int:
    plot = args.output / "plot.laz"
    check_output_folder(args.output, overwrite=args.overwrite)
    check_output(plot, overwrite=args.overwrite)

    from forestseg.config.compose import compose
    from forestseg.io import write_points
    from forestseg.jobs.job import run_job
    from forestseg.jobs.runner import Runner
    from forestseg.simulate import simulate_plot

    runner = Runner(compose("config", args.overrides, args.config_dir))
    with progress(runner.device_name) as step:
        with step("simulate"):
            write_points(plot, simulate_plot("mixed", **PLOT).cloud)
        result = run_job([plot], runner, args.output, args.overwrite, step)
    show_result(result, args.output)
    return 0
