"""`report.html`: one file that holds its data, styles and scripts."""

import json
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from forestseg.cloud import PointCloud
from forestseg.frame import Frame
from forestseg.io.atomic import PathLike, as_path, atomic_path
from forestseg.ops.grids.raster import Raster
from forestseg.report import charts, colours
from forestseg.report.labels import COLUMNS, headline_figures
from forestseg.report.overview import BYTES_PER_POINT, overview
from forestseg.report.packing import Array, Json, pack
from forestseg.report.stems import breast_slices, stem_sections

MAX_BYTES = 14_500_000
MAX_TREES = 10_000  # listed in the table, the tallest first
MAX_POINTS = 600_000  # as many as the page redraws smoothly

_SCRIPTS = ("data.js", "cloud.js", "plots.js", "table.js", "tree.js", "main.js")
_MOST_LINES, _MOST_LETTERS = 50, 1000  # of input names and of warnings
_CANOPY_CELLS, _LAI_CELLS = 500, 250
_DATA_MARK = "<!--data-->"  # user text cannot forge it, since its `<` would be escaped


class Reportable(Protocol):
    """What the page needs of a `Result`."""

    @property
    def cloud(self) -> PointCloud: ...
    @property
    def points(self) -> dict[str, np.ndarray]: ...
    @property
    def tables(self) -> dict[str, pd.DataFrame]: ...
    @property
    def rasters(self) -> dict[str, Raster]: ...
    @property
    def summary(self) -> Json: ...
    @property
    def config(self) -> Json: ...
    def local_table(self, name: str) -> pd.DataFrame: ...


def write_report(result: Reportable, path: PathLike) -> None:
    """Write the report of a run. It opens offline, and stays under 15 MB whatever the plot."""
    before, after = _render(result).split(_DATA_MARK)
    xyz, trees = result.cloud.xyz.numpy(), result.local_table("trees")
    listed = np.sort(np.argsort(-trees["height_m"].to_numpy(float), kind="stable")[:MAX_TREES])
    row_of_tree = np.zeros(len(trees) + 1, np.int32)
    row_of_tree[trees["tree_id"].to_numpy(int)[listed]] = np.arange(1, len(listed) + 1)
    data = {
        "colours": {name.lower(): value for name, value in vars(colours).items() if name.isupper()},
        "trees": _tree_columns(result.tables["trees"].iloc[listed], trees.iloc[listed]),
        "slices": breast_slices(xyz, result.points, trees.iloc[listed], result.summary["spacing_m"]),
        "sections": stem_sections(result.tables["stems"], row_of_tree),
        # The maps show the table's x and y, unless those are in another unit or along other axes.
        "origin": result.cloud.origin[:2] if _is_metric_map(result.cloud.frame) else None,
        "canopy": charts.map_image(result.rasters.get("canopy"), _CANOPY_CELLS),
        "lai": charts.map_image(result.rasters.get("lai"), _LAI_CELLS),
        "dbh": charts.histogram(trees["dbh_cm"].to_numpy(float), 1),
        "heights": charts.histogram(trees["height_m"].to_numpy(float), 0.1),
        "inclinations": charts.inclinations(result.tables.get("branches"), row_of_tree),
        "profile": charts.profile(result.tables.get("leaf_profile")),
    }
    # The points get the room that is left, at four letters for three bytes.
    room = MAX_BYTES - len((before + after).encode()) - len(json.dumps(data)) - 8 * len(listed) - 1000
    budget = min(MAX_POINTS, room * 3 // 4 // BYTES_PER_POINT)
    data["cloud"] = overview(xyz, result.points, row_of_tree, budget)
    with atomic_path(as_path(path)) as temporary:
        temporary.write_text(before + json.dumps(data, allow_nan=False) + after, encoding="utf-8")


def _tree_columns(shown: pd.DataFrame, local: pd.DataFrame) -> Json:
    """The table's columns that hold anything, and each tree's foot in the frame of the points."""
    columns = [
        {
            "name": name,
            **label._asdict(),
            "values": pack(_numbers(shown[name]), "f8" if name in "xy" else "f4"),
        }
        for name, label in COLUMNS.items()
        if name in shown and (name == "dbh_cm" or shown[name].notna().any())
    ]
    feet = local[["x", "y", "z"]].to_numpy(float)
    return {"columns": columns, "feet": pack(feet, "f4"), "breast": pack(_numbers(local["breast_z"]), "f4")}


def _is_metric_map(frame: Frame) -> bool:
    return frame.unit == 1 and frame.up == "z"


def _numbers(column: pd.Series) -> Array:
    return column.to_numpy(float, na_value=np.nan)


def _render(result: Reportable) -> str:
    import jinja2

    assets, summary = resources.files("forestseg.report") / "assets", result.summary
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string((assets / "report.html.j2").read_text("utf-8")).render(
        summary=summary,
        inputs=_lines([Path(name).name for name in summary["inputs"]]),
        warnings=_lines(summary["warnings"]),
        figures=headline_figures(summary["figures"]),
        settings=_lines(_settings(result.config)),
        most_trees=MAX_TREES,
        has_wood="wood" in result.points,
        has_branches="branch_id" in result.points,
        style=(assets / "report.css").read_text("utf-8"),
        plotly=(resources.files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8"),
        script="\n".join((assets / name).read_text("utf-8") for name in _SCRIPTS),
    )


def _settings(config: Json) -> list[str]:
    """One line for each top-level key."""
    return [f"{key}: {json.dumps(value, ensure_ascii=False, default=str)}" for key, value in config.items()]


def _lines(lines: Sequence[str]) -> list[str]:
    """Text of bounded size that UTF-8 can hold, which a file name in another encoding may not be."""
    kept = [
        line if len(line) <= _MOST_LETTERS else line[:_MOST_LETTERS] + "…" for line in lines[:_MOST_LINES]
    ]
    if len(lines) > _MOST_LINES:
        kept.append(f"… and {len(lines) - _MOST_LINES} more")
    return [line.encode("utf-8", "replace").decode() for line in kept]
