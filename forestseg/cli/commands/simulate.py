"""`forestseg simulate`: make a plot whose truth is known."""

import argparse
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
    from forestseg.io.atomic import check_output
    from forestseg.simulate import grow_plot, sample, simulate_plot
    from forestseg.simulate.export import Survey, cloud_writers, output_paths, scan_writers, write_together

    settings: Any = OmegaConf.to_container(compose("simulate", args.overrides), resolve=True)
    usual: Any = OmegaConf.to_container(compose("simulate"), resolve=True)
    if settings["kind"] == "untidy":
        return _untidy(args, settings, usual)
    if settings.pop("untidy") != usual["untidy"]:
        raise UserError("The untidy keys have no effect on this kind of plot: add kind=untidy.")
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
        with step("write"):
            write_together(paths, writers)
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


def _untidy(args: argparse.Namespace, settings: dict[str, Any], usual: dict[str, Any]) -> int:
    from forestseg.config.build import check_settings
    from forestseg.io.atomic import check_output
    from forestseg.simulate import simulate_untidy
    from forestseg.simulate.export import untidy_writers, write_together

    for key, value in settings.items():
        if key not in ("kind", "seed", "size", "origin", "untidy") and value != usual.get(key):
            raise UserError(
                f"{key} has no effect on kind=untidy, which draws it from the seed: leave it out."
            )
    if not isinstance(settings["untidy"], dict):
        raise UserError("untidy takes keys, such as untidy.scene=street, rather than a value.")
    check_settings(simulate_untidy, settings["untidy"], "untidy")
    if args.output.suffix.lower() not in (".laz", ".las"):
        raise UserError(f"Cannot write an untidy plot to {args.output}: end its name with .laz or .las.")
    paths = [args.output, args.output.with_suffix(".csv")]
    for path in paths:
        check_output(path, (), args.overwrite)
    plot = simulate_untidy(
        settings["seed"], size=settings["size"], origin=settings["origin"], **settings["untidy"]
    )
    write_together(paths, untidy_writers(plot))
    print_figures({"points": len(plot.cloud), "trees": len(plot.trees["ref_tree"])})
    say(f"Wrote {', '.join(map(str, paths))} (scene {plot.scene}, sensor {plot.sensor})")
    return 0


def _tree(settings: object, kind: str) -> "TreeSpec":
    """A tree of the plot's kind, unless it names its own."""
    from forestseg.config.build import check_settings
    from forestseg.simulate import TreeSpec

    if not isinstance(settings, dict):
        raise UserError(f"Each of trees must look like {{x:5,y:5,dbh:0.3}}, but one is {settings!r}.")
    check_settings(TreeSpec, settings, "tree")
    return TreeSpec(**{"kind": "broadleaf" if kind == "mixed" else kind, **settings})
