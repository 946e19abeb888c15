"""The main job, from a cloud or files to a `Result`."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from forestseg.cloud import PointCloud
from forestseg.config.compose import compose
from forestseg.config.saved import overrides_from, words_for
from forestseg.errors import UserError
from forestseg.folder import check_output_folder
from forestseg.io.atomic import PathLike, as_path
from forestseg.io.formats import input_files
from forestseg.io.stream import read_up_to
from forestseg.pipeline import Step, analyse
from forestseg.result import Result, make_result, source_files, write_result
from forestseg.runner import Journal, Runner, keep_journal
from forestseg.segmentation.given import SingleTree
from forestseg.tiling.budget import capacity, sparsity


def run(
    source: PointCloud | PathLike | Sequence[PathLike],
    overrides: Sequence[str] | Mapping[str, Any] = (),
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
    config: PathLike | None = None,
    config_dir: PathLike | None = None,
) -> Result:
    """Find and measure the trees of a plot.

    Args:
        source: a cloud, a file, or several files that form one plot.
        overrides: `key=value` words as on the command line, or a dict. In a dict, a stage's value is the name
            of an option, or a whole config with its `_target_`.
        output: a folder to save the result in. With it, files over the memory budget are run in tiles.
        overwrite: whether an earlier result in `output` may be replaced.
        config: the `config.yaml` of an earlier run, to start from.
        config_dir: a folder of your own config options.

    Raises:
        UserError: for anything that the caller can mend.
    """
    words = overrides_from(None if config is None else as_path(config), words_for(overrides))
    own_configs = None if config_dir is None else as_path(config_dir)
    runner = Runner(compose("config", words, own_configs), own_configs)
    if not isinstance(source, PointCloud):
        listed = source if isinstance(source, list | tuple) else [source]
        if not all(isinstance(path, str | os.PathLike) for path in listed):
            raise UserError(
                f"Cannot run on a {type(source).__name__}: give a path, a list of paths, or a cloud from "
                "forestseg.read or PointCloud.from_coordinates."
            )
        source = input_files(source)
    return run_job(source, runner, None if output is None else as_path(output), overwrite)  # type: ignore[arg-type]


def run_job(
    source: PointCloud | list[Path],
    runner: Runner,
    output: Path | None,
    overwrite: bool,
    show: Step = nullcontext,
) -> Result:
    """Check the output, then read, analyse and save."""
    if output is not None:
        check_output_folder(
            output, source_files(source) if isinstance(source, PointCloud) else source, overwrite
        )
    with keep_journal(show) as journal:
        if isinstance(source, PointCloud):
            cloud = source
        # One tree has no ground of its own in each tile, and must be measured in one piece anyway.
        elif output is None or isinstance(runner.stages.segmentation, SingleTree):
            with journal.step("read"):
                cloud = runner.read(source)
        else:
            with journal.step("read"):
                small = _read_if_it_fits(source, runner)
            if small is None:
                from forestseg.tiling.run import run_in_tiles

                return run_in_tiles(source, runner, output, journal)
            cloud = small
        result = _analyse(cloud, runner, journal)
        return result if output is None else write_result(result, output, journal)


def _read_if_it_fits(inputs: list[Path], runner: Runner) -> PointCloud | None:
    cloud = read_up_to(capacity(runner), inputs, **runner.config["read"])
    fits = cloud is not None and len(cloud) <= capacity(runner, sparsity([cloud.xyz.numpy()]))
    return cloud if fits else None


def _analyse(cloud: PointCloud, runner: Runner, journal: Journal) -> Result:
    with runner.computing():
        analysis = analyse(cloud.to(runner.device), runner.stages, step=journal.step)
    return make_result(cloud.to("cpu"), analysis, runner.config, journal)
