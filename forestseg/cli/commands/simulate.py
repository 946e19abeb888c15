"""`forestseg simulate`: make a plot whose truth is known."""

import argparse
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from forestseg.cli.console import print_figures, progress, say
from forestseg.cli.options import add_output
from forestseg.errors import UserError

if TYPE_CHECKING:
    from forestseg.simulate import TreeSpec

_SAMPLING = ("spacing", "strays", "with_ground")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output(parser, "the cloud, as .laz, .las, .ptx or .txt; the tables of its truth go beside it")


def main(args: argparse.Namespace) -> int:
    from omegaconf import OmegaConf

    from forestseg.config.build import check_settings
    from forestseg.config.compose import compose
    from forestseg.io.atomic import atomic_path, check_output
    from forestseg.simulate import grow_plot, sample, simulate_plot
    from forestseg.simulate.export import Survey, cloud_writers, output_paths, scan_writers

    settings: Any = OmegaConf.to_container(compose("simulate", args.overrides), resolve=True)
    scanner = settings.pop("scanner")
    if not isinstance(scanner, dict):
        raise UserError("scanner takes keys, such as 'scanner.positions=[[10,10]]', rather than a value.")
    with_ground = settings["with_ground"]  # `ground` would name the config group of the ground filters
    if not isinstance(with_ground, bool):
        raise UserError(f"with_ground must be true or false, but is {with_ground!r}.")
    check_settings(
        simulate_plot, {key: settings[key] for key in settings if key != "with_ground"}, "simulate"
    )
    check_settings(Survey, scanner, "scanner")
    survey, noise = Survey(**scanner), settings.pop("noise")
    sampling = {key: settings.pop(key) for key in _SAMPLING}
    usual = compose("simulate")
    for key in _SAMPLING if survey.positions else ():
        if sampling[key] != usual[key]:
            raise UserError(f"{key} has no effect on a scanner, which sees what it sees: leave it out.")
    if isinstance(settings["trees"], list):
        settings["trees"] = [_tree(tree, settings["kind"]) for tree in settings["trees"]]
    paths = output_paths(args.output, survey)
    for path in paths:
        check_output(path, (), args.overwrite)

    with progress() as step:
        with step("grow"):
            forest = grow_plot(**settings)
        if survey.positions:
            with step("scan"):
                scans = survey.scans(forest, noise)
            points, writers = sum(len(one.cloud) for one in scans), scan_writers(forest, scans, survey)
        else:
            with step("sample"):
                cloud = sample(
                    forest, sampling["spacing"], noise=noise, strays=sampling["strays"], ground=with_ground
                ).cloud
            points, writers = len(cloud), cloud_writers(forest, cloud)
        # No file takes its name until all are written, so a cloud never stands beside another's truth.
        with step("write"), ExitStack() as files:
            for path, write in zip(paths, writers, strict=True):
                write(files.enter_context(atomic_path(path)))
    trees = forest.trees
    print_figures(
        {
            "points": points,
            "trees": len(trees["ref_tree"]),
            "branches": trees["branches"].sum(),
            "leaf area of the trees (m²)": trees["leaf_area_m2"].sum(),
            "wood volume (m³)": trees["wood_volume_m3"].sum(),
        }
    )
    say(f"Wrote {', '.join(map(str, paths))}")
    return 0


def _tree(settings: object, kind: str) -> "TreeSpec":
    """A tree of the plot's kind, unless it names its own."""
    from forestseg.config.build import check_settings
    from forestseg.simulate import TreeSpec

    if not isinstance(settings, dict):
        raise UserError(f"Each of trees must look like {{x:5,y:5,dbh:0.3}}, but one is {settings!r}.")
    check_settings(TreeSpec, settings, "tree")
    return TreeSpec(**{"kind": "broadleaf" if kind == "mixed" else kind, **settings})
