"""What the page calls the stand's figures and the trees' columns, and how it rounds them."""

import math
from collections.abc import Mapping
from typing import NamedTuple


class Label(NamedTuple):
    title: str
    unit: str
    digits: int


FIGURES = {
    "trees": Label("Trees", "", 0),
    "area_ha": Label("Scanned area", "ha", 3),
    "stems_per_ha": Label("Stems", "/ha", 0),
    "basal_area_m2_per_ha": Label("Basal area", "m²/ha", 1),
    "mean_dbh_cm": Label("Mean DBH", "cm", 1),
    "mean_height_m": Label("Mean height", "m", 1),
    "canopy_cover": Label("Canopy cover", "%", 0),
    "lai": Label("Leaf area index", "", 2),
}

COLUMNS = {
    "tree_id": Label("Tree", "", 0),
    "dbh_cm": Label("DBH", "cm", 1),
    "dbh_quality": Label("DBH quality", "0–1", 2),
    "height_m": Label("Height", "m", 1),
    "lean_deg": Label("Lean", "°", 1),
    "crown_diameter_m": Label("Crown width", "m", 1),
    "crown_area_m2": Label("Crown area", "m²", 1),
    "crown_base_m": Label("Crown base", "m", 1),
    "crown_volume_m3": Label("Crown volume", "m³", 1),
    "stem_volume_m3": Label("Stem volume", "m³", 3),
    "voxel_volume_m3": Label("Voxel volume", "m³", 3),
    "leaf_area_m2": Label("Leaf area", "m²", 1),
    "branches": Label("Branches", "", 0),
    "points": Label("Points", "", 0),
    "at_edge": Label("At edge", "", 0),
    "x": Label("x", "", 2),
    "y": Label("y", "", 2),
}


class Figure(NamedTuple):
    name: str
    title: str
    value: str
    unit: str


def headline_figures(figures: Mapping[str, float | None]) -> list[Figure]:
    """The figures for the top of the page. One that could not be measured is a dash."""
    shown = []
    for name, label in FIGURES.items():
        if name not in figures:
            continue
        value = figures[name]
        if value is None or not math.isfinite(value):
            shown.append(Figure(name, label.title, "–", ""))
        else:
            scaled = 100 * value if label.unit == "%" else value
            shown.append(Figure(name, label.title, f"{scaled:,.{label.digits}f}", label.unit))
    return shown
