"""`forestseg train`, and the half of `forestseg evaluate` that scores a leaf/wood model."""

import argparse
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from forestseg.cli import options
from forestseg.cli.console import finish_sweep, print_table, say
from forestseg.config.words import key_of
from forestseg.errors import UserError
from forestseg.io.atomic import check_output

if TYPE_CHECKING:
    from omegaconf import DictConfig

    from forestseg.training.report import Report

_EVALUATE = "evaluate_leafwood"
# So that the words of a training command also serve to evaluate.
_ALIASES = {"model": "leafwood", "checkpoint": "leafwood.checkpoint"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=options.path,
        metavar="DIR",
        help="folder of the run (default: runs/<date and time>)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    options.add_config_options(parser, multirun=True)


def main(args: argparse.Namespace) -> int:
    from forestseg.config.compose import compose
    from forestseg.config.sweep import sweep
    from forestseg.training.folder import FILE_NAME, check_folder, resumed

    folder = args.output or Path("runs") / time.strftime("%Y-%m-%d_%H-%M-%S")
    if args.multirun:
        check_output(folder / "sweep.csv", overwrite=args.overwrite)
        job = partial(_train_job, args.overwrite)
        return finish_sweep(sweep("train", args.overrides, job, folder, args.config_dir, "val_miou"), folder)
    config = compose("train", args.overrides, args.config_dir)
    resume = config.resume is not None
    if resume:
        config, folder = resumed(config, args.overrides)
        if args.output is not None and args.output.resolve() != folder.resolve():
            raise UserError(f"A resumed run stays in its folder, {folder}: leave out -o.")
    else:
        check_folder(folder, config, args.overwrite)

    from forestseg.training.run import train

    _show(train(config, folder, resume))
    if (folder / FILE_NAME).exists():
        say(f"Scores and logs are in {folder}. Use the model with leafwood.checkpoint={folder / FILE_NAME}")
    else:
        say(f"Scores, and each fold's model and logs, are in {folder}.")
    return 0


def evaluate_classifier(args: argparse.Namespace) -> int:
    """Score a leaf/wood model on labelled trees, for `forestseg evaluate` without a cloud."""
    from forestseg.config.compose import compose
    from forestseg.config.sweep import sweep

    keys = [key_of(word) for word in args.overrides]
    if "experiment" in keys:
        raise UserError("An experiment trains and scores in one go: run it with `forestseg train`.")
    words = [
        word.replace(key, _ALIASES.get(key, key), 1) for key, word in zip(keys, args.overrides, strict=True)
    ]
    if args.output is not None:
        for name in ["sweep.csv"] if args.multirun else ["scores.csv", "scores.json", "config.yaml"]:
            check_output(args.output / name, overwrite=args.overwrite)
    if args.multirun:
        with ExitStack() as stack:
            scratch = partial(tempfile.TemporaryDirectory, prefix=".sweep-", dir=".")
            folder = args.output or Path(stack.enter_context(scratch()))
            return finish_sweep(
                sweep(_EVALUATE, words, _evaluate_job, folder, args.config_dir, "test_miou"), folder
            )
    config = compose(_EVALUATE, words, args.config_dir)

    from forestseg.training.run import evaluate

    _show(evaluate(config, args.output))
    return 0


def _train_job(overwrite: bool, config: "DictConfig", folder: Path) -> dict[str, float]:
    from forestseg.training.folder import check_folder
    from forestseg.training.run import train

    if config.resume is not None:
        raise UserError("resume continues one run: leave out -m, and give the folder of one job.")
    check_folder(folder, config, overwrite)
    return train(config, folder).figures()


def _evaluate_job(config: "DictConfig", folder: Path) -> dict[str, float]:
    from forestseg.training.run import evaluate

    return evaluate(config, folder).figures()


def _show(report: "Report") -> None:
    for role in ("validation", "test"):
        if rows := report.table(role):
            print_table(
                [{k: v for k, v in row.items() if "_as_" not in k} for row in rows], role.capitalize()
            )
    if rows := report.table("test") or report.table("validation"):
        kinds = ("leaf", "wood")
        matrix = [{"true": a, **{f"called {b}": rows[-1][f"{a}_as_{b}"] for b in kinds}} for a in kinds]
        print_table(matrix, "Points of all those trees")
