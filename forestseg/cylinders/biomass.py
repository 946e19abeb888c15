"""The dry mass of each tree's wood, and the carbon in it, from a density that the user gives."""

import math
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from forestseg import io
from forestseg.errors import UserError, warn

_LIGHTEST, _HEAVIEST = 50, 1500  # kg/m³; balsa and lignum vitae lie within
_DENSITY_NAMES = ("wood_density", "wood_density_kg_m3", "density", "density_kg_m3", "basic_density")
_LISTED = 8


class Biomass:
    """Wood volume times basic density: oven-dry mass over fresh volume. Leaves and roots are not counted.

    Args:
        wood_density: kg/m³ for all trees, or the path of a table with the columns `tree_id` and
            `wood_density`. With None, biomass and carbon stay empty.
        carbon_fraction: of the dry mass.
    """

    def __init__(self, wood_density: float | str | None = None, carbon_fraction: float = 0.47) -> None:
        if not 0 < carbon_fraction <= 1:
            raise UserError(
                f"biomass.carbon_fraction must be from 0 to 1, such as 0.47, but is {carbon_fraction!r}."
            )
        with suppress(TypeError, ValueError):  # A key that may hold a path arrives as text.
            wood_density = float(wood_density)  # type: ignore[arg-type]
        self.wood_density, self.carbon_fraction = wood_density, carbon_fraction
        self._by_tree = _read_densities(Path(wood_density)) if isinstance(wood_density, str) else None
        if isinstance(wood_density, int | float):
            _check_density(wood_density, "biomass.wood_density")

    def __call__(self, tree_id: Tensor, volume: Tensor) -> tuple[Tensor, Tensor]:
        """The (T,) biomass and carbon, kg, of trees with that id and wood volume; NaN with no density."""
        if self._by_tree is not None:
            biomass = volume * self._look_up(self._by_tree, tree_id)
        else:
            biomass = volume * float(self.wood_density or math.nan)
        return biomass, biomass * self.carbon_fraction

    def _look_up(self, by_tree: dict[int, float], tree_id: Tensor) -> Tensor:
        ids = tree_id.tolist()
        if lacking := [tree for tree in ids if tree not in by_tree]:
            warn(
                f"{self.wood_density} has no density for {_some(lacking)}, whose biomass stays empty and is "
                "missing from the stand's: add a row for each."
            )
        if unknown := sorted(by_tree.keys() - set(ids)):
            warn(
                f"{self.wood_density} names {_some(unknown)}, which this run lacks: are its ids from another?"
            )
        return torch.tensor([by_tree.get(tree, math.nan) for tree in ids], device=tree_id.device)


def _read_densities(path: Path) -> dict[int, float]:
    if not path.exists():
        raise UserError(
            f"biomass.wood_density is {str(path)!r}, which is neither a number nor a file: give kg/m³, such "
            "as 520, or a table with the columns tree_id and wood_density."
        )
    table = io.read_table(path, {2: ("tree_id", "wood_density")})
    ids, densities = table.numbers(table.require("tree_id")), table.numbers(table.require(*_DENSITY_NAMES))
    by_tree: dict[int, float] = {}
    for line, tree, density in zip(table.lines, ids.tolist(), densities.tolist(), strict=True):
        if math.isnan(density):
            continue
        if not (tree >= 1 and tree.is_integer()):
            raise UserError(f"Line {line} of {path} has no valid tree_id: give the number from trees.csv.")
        _check_density(density, f"In line {line} of {path}, the density")
        if by_tree.setdefault(int(tree), density) != density:
            raise UserError(f"Line {line} of {path} gives tree {int(tree)} a second density: keep one.")
    if not by_tree:
        raise UserError(f"{path} holds no density: give a row with tree_id and wood_density for each tree.")
    return by_tree


def _check_density(density: float, name: str) -> None:
    if not _LIGHTEST <= density <= _HEAVIEST:
        raise UserError(
            f"{name} must be from {_LIGHTEST} to {_HEAVIEST} kg/m³, but is {density:g}: "
            "if it is in g/cm³, multiply it by 1000."
        )


def _some(ids: list[int]) -> str:
    listed = ", ".join(map(str, ids[:_LISTED])) + (", ..." if len(ids) > _LISTED else "")
    return f"tree {listed}" if len(ids) == 1 else f"{len(ids)} trees ({listed})"
