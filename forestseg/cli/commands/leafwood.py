"""`forestseg leafwood`: label each point of one tree, or of a plot, as leaf or wood."""

import argparse

from forestseg.cli import options
from forestseg.cli.console import print_figures, progress, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_cloud_to_cloud(parser, "the points, with wood (1 or 0) and wood_probability")


def main(args: argparse.Namespace) -> int:
    options.check_cloud_to_cloud(args)

    from forestseg.config.build import require_choice
    from forestseg.config.compose import compose
    from forestseg.errors import UserError
    from forestseg.jobs.labelling import SCENES, label_wood
    from forestseg.jobs.runner import Runner

    config = compose("label", args.overrides, args.config_dir)
    require_choice("scene", config.scene, SCENES)
    runner = Runner(config, args.config_dir)
    if runner.stages.leafwood is None:
        raise UserError("These settings have leafwood=none: choose a classifier, such as leafwood=default.")
    with progress(runner.device_name) as step:
        scene, counts = label_wood(args.input, runner, args.output, step)
    taken_as = ("one tree" if scene.one_tree else "a plot") + (" with ground" if scene.ground else "")
    print_figures({"taken as": taken_as, **counts})
    say(f"Wrote {args.output}")
    return 0
