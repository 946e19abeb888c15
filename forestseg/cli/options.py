"""Options that several commands share, and telling paths from `key=value` words."""

import argparse
import os
from pathlib import Path

from forestseg import resources
from forestseg.config.words import is_path_key, split_word
from forestseg.io.atomic import as_path, check_output, input_file

_DATA_SUFFIXES = (
    ".las",
    ".laz",
    ".ply",
    ".pcd",
    ".e57",
    ".ptx",
    ".pts",
    ".npy",
    ".npz",
    ".txt",
    ".csv",
    ".xyz",
)


def path(word: str) -> Path:
    """The argparse type of a path."""
    if not word:
        raise argparse.ArgumentTypeError("the path is empty")
    return as_path(word)


def add_output(
    parser: argparse.ArgumentParser, help: str, metavar: str = "OUT", default: str | None = None
) -> None:
    """Add `-o`, which is required unless it has a default, and `--overwrite`."""
    parser.add_argument(
        "-o", "--output", type=path, metavar=metavar, default=default, required=default is None, help=help
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")


def add_config_options(parser: argparse.ArgumentParser, multirun: bool = False) -> None:
    """Add `--config-dir` and, for a command that sweeps, `-m`."""
    parser.add_argument(
        "--config-dir", type=path, metavar="DIR", help="a folder of your own config options and their modules"
    )
    if multirun:
        parser.add_argument(
            "-m", "--multirun", action="store_true", help="sweep over the values given as key=a,b,c"
        )


def add_cloud_to_cloud(parser: argparse.ArgumentParser, output_help: str) -> None:
    """Add the arguments of a command that reads one cloud and writes it with more fields."""
    parser.add_argument("input", type=path, metavar="INPUT", help="a point cloud")
    add_output(parser, output_help, "OUT.laz")
    add_config_options(parser)


def check_cloud_to_cloud(args: argparse.Namespace) -> None:
    """Refuse such a command's missing input or unusable output."""
    from forestseg.io.writer import check_suffix

    input_file(args.input)
    check_suffix(args.output)
    check_output(args.output, [args.input], args.overwrite)


def split_overrides(parser: argparse.ArgumentParser, words: list[str]) -> tuple[list[str], list[str]]:
    """Part a command's words into its arguments and its overrides. Words after `--` are arguments."""
    takes_value = {flag for action in parser._actions if action.nargs != 0 for flag in action.option_strings}
    arguments: list[str] = []
    overrides: list[str] = []
    for position, word in enumerate(words):
        if word == "--":
            return arguments + words[position:], overrides
        follows_flag = position > 0 and words[position - 1] in takes_value
        (overrides if not follows_flag and _is_override(word) else arguments).append(word)
    return arguments, overrides


def _is_override(word: str) -> bool:
    parts = split_word(word)
    if parts is None or os.path.isfile(as_path(word)):
        return False
    key = parts[1]
    if os.path.isdir(as_path(word)):  # Results often go to folders named as their settings.
        return (resources.config_dir() / key.split(".")[0]).is_dir()
    return is_path_key(key) or not word.lower().endswith(_DATA_SUFFIXES)
