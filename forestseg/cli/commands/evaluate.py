"""`forestseg evaluate`: score trees and ground against a cloud's reference labels, or a trained model."""

import argparse
import tempfile
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from forestseg.cli import options
from forestseg.cli.console import finish_sweep, print_figures, progress
from forestseg.cli.reading import keys_of
from forestseg.errors import UserError, warn
from forestseg.io.atomic import check_output, input_file

if TYPE_CHECKING:
    from omegaconf import DictConfig

    from forestseg.stages import Step

_CLASSIFIER_GROUPS = {"data", "model", "experiment", "checkpoint", "task"}
# Scoring a saved result reads and scores; any other key would be ignored without a word.
_SAVED_RESULT_GROUPS = {"read", "score", "field", "hydra", "objective"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        nargs="?",
        type=options.path,
        metavar="CLOUD",
        help="a cloud with reference labels; without one, task=, data= and checkpoint= score a model",
    )
    parser.add_argument(
        "--result",
        type=options.path,
        metavar="PATH",
        help="score this folder of a run, or labelled cloud, instead of running on CLOUD",
    )
    parser.add_argument(
        "--field-table", type=options.path, metavar="CSV", help="dbh_cm and height_m of the reference trees"
    )
    parser.add_argument(
        "-o", "--output", type=options.path, metavar="DIR", help="a folder to save the scores in"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    options.add_config_options(parser, multirun=True)


def main(args: argparse.Namespace) -> int:
    groups = {word.lstrip("+~").partition("=")[0].replace("/", ".").split(".")[0] for word in args.overrides}
    if args.input is None:
        if args.result or args.field_table or not groups:
            raise UserError(
                "Give a cloud with reference labels, as in `forestseg evaluate plot.laz`; or, for a "
                "leaf/wood model, data= and model=; or task=kinds or task=crowns."
            )
        from forestseg.cli.commands.train import evaluate_classifier

        return evaluate_classifier(args)
    _check(args, groups)

    from forestseg.config.compose import compose
    from forestseg.config.devices import describe_setting
    from forestseg.io import write_table
    from forestseg.jobs.evaluation import UNSCORED_STAGES

    if args.multirun:
        if unscored := sorted(groups.intersection(UNSCORED_STAGES)):
            warn(f"No score of trees or ground depends on {', '.join(unscored)}, which is not run here.")
        return _sweep(args)
    config = compose("score", args.overrides, args.config_dir)
    with progress(None if args.result else describe_setting(config.device)) as step:
        figures = _score(args.input, args.result, args.field_table, config, step)
    print_figures(figures)
    if args.output is not None:
        write_table(args.output / "scores.csv", {name: [value] for name, value in figures.items()})
    return 0


def _check(args: argparse.Namespace, groups: set[str]) -> None:
    if wrong := sorted(groups & _CLASSIFIER_GROUPS):
        raise UserError(f"{wrong[0]}= scores a model on its own data: leave out {args.input}.")
    if args.result is not None and (ignored := sorted(groups - _SAVED_RESULT_GROUPS)):
        raise UserError(f"{ignored[0]} cannot change a saved result: leave out that setting, or --result.")
    if args.input.is_dir():
        raise UserError(f"{args.input} is a folder: give the reference cloud, and the folder as --result.")
    inputs = [input_file(path) for path in (args.input, args.field_table) if path is not None]
    if args.result is not None and not args.result.is_dir():
        inputs.append(input_file(args.result))
    if args.output is not None:
        check_output(args.output / ("sweep.csv" if args.multirun else "scores.csv"), inputs, args.overwrite)


def _sweep(args: argparse.Namespace) -> int:
    from forestseg.config.sweep import sweep

    paths = (path and path.absolute() for path in (args.input, args.result, args.field_table))
    words = list(args.overrides)
    chosen = any(key in word for word in words for key in ("objective=", "sweeper.direction="))
    if "hydra/sweeper=optuna" in words and not chosen:
        words.append("hydra.sweeper.direction=maximize")  # Optuna would look for the lowest F1.
    with ExitStack() as stack:
        # In the working folder, which the jobs of a cluster can reach too.
        folder = args.output or Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix=".sweep-", dir="."))
        )
        with progress() as step, step("sweep"):
            jobs = sweep("score", words, partial(_job, *paths), folder, args.config_dir, "f1")
        return finish_sweep(jobs, folder)


def _job(
    cloud: Path, result: Path | None, field_table: Path | None, config: "DictConfig", folder: Path
) -> dict[str, float]:
    return _score(cloud, result, field_table, config, nullcontext)


def _score(
    cloud: Path, result: Path | None, field_table: Path | None, config: "DictConfig", step: "Step"
) -> dict[str, float]:
    from omegaconf import OmegaConf

    from forestseg.jobs.evaluation import evaluate
    from forestseg.metrics.reference import read_field_data

    settings: Any = OmegaConf.to_container(config, resolve=True)
    for group in ("score", "field"):
        if not isinstance(settings.get(group), dict):
            raise UserError(
                f"{group} is a group of keys, not a value: set one of them, as {group}.KEY=VALUE."
            )
    field_data = None
    if field_table is not None:
        with keys_of("field"):
            field_data = read_field_data(field_table, str(config.score.tree_field), **settings["field"])
    return evaluate(cloud, config, result, field_data, step)
