"""Find the scanned tree of each row of a harvest table."""

import re
import unicodedata

import numpy as np
from scipy.spatial import cKDTree

from forestseg.errors import UserError, warn
from forestseg.io.delimited.table import ID_NAMES, TextTable
from forestseg.io.field_names import SPELLINGS

_LISTED = 8


def id_column(table: TextTable) -> str | None:
    """The column that names the trees."""
    return table.find(*ID_NAMES, "index")


def position_columns(table: TextTable) -> tuple[str, str] | None:
    """The columns of x and y."""
    x, y = table.find(*SPELLINGS["x"], "e"), table.find(*SPELLINGS["y"], "n")
    return (x, y) if x and y else None


def join(
    trees: TextTable, harvest: TextTable, by: str = "auto", max_distance: float = 1.5
) -> tuple[np.ndarray, str]:
    """For each harvest row, its row in `trees` or -1; and whether `id` or `position` joined them.

    Args:
        by: `auto` takes positions, if both tables have them and the harvest has no column named `tree_id`:
            a grower's own numbers are seldom the scan's.
        max_distance: the farthest that a position may lie from its tree, in the unit of the coordinates.
    """
    if by not in ("auto", "id", "position"):
        raise UserError(f"The join must be auto, id or position, but is {by!r}.")
    if not max_distance > 0:
        raise UserError(f"--max-distance must be above 0, but is {max_distance}.")
    placed = bool(position_columns(trees) and position_columns(harvest))
    if by == "position" or (by == "auto" and placed and not (harvest.has_header and harvest.find("tree_id"))):
        rows = _by_position(_positions(trees), _positions(harvest), max_distance)
        _report(
            harvest,
            rows,
            f"lie within {max_distance:g} of no free tree",
            "check their CRS, or raise --max-distance",
        )
        return rows, "position"
    rows = _by_id(trees, harvest)
    _report(harvest, rows, f"have an id that is not in {trees.path}", "use its tree_id, or give x and y")
    if by == "auto" and placed:
        apart = (
            np.linalg.norm(_positions(trees)[rows] - _positions(harvest), axis=1)[rows >= 0] > max_distance
        )
        if apart.any():
            raise UserError(
                f"{apart.sum()} row(s) of {harvest.path} lie far from the tree with their tree_id, as when "
                "the ids are from another run: choose --by position or --by id."
            )
    return rows, "id"


def _report(harvest: TextTable, rows: np.ndarray, problem: str, mend: str) -> None:
    lines = [str(harvest.lines[row]) for row in np.flatnonzero(rows < 0)]
    if len(lines) == len(rows):
        raise UserError(f"All rows of {harvest.path} {problem}: {mend}.")
    if lines:
        listed = ", ".join(lines[:_LISTED]) + (", ..." if len(lines) > _LISTED else "")
        warn(f"{len(lines)} row(s) of {harvest.path} {problem} and were left out (line {listed}): {mend}.")


def _by_id(trees: TextTable, harvest: TextTable) -> np.ndarray:
    rows = {name: row for row, name in enumerate(_ids(trees)) if name}
    return np.array([rows.get(name, -1) for name in _ids(harvest)], int)


def _ids(table: TextTable) -> list[str]:
    """Ids in one spelling: a spreadsheet makes 7 of 007, and other programs 7.0."""
    cells = table.text(id_column(table) or table.require("tree_id"))
    plain = (unicodedata.normalize("NFKC", cell).casefold() for cell in cells)
    ids = [re.sub(r"^#?0*(\d+)([.,]0{1,2})?$", r"\1", name) for name in plain]
    lines: dict[str, int] = {}
    for name, line in zip(ids, table.lines, strict=True):
        if name and lines.setdefault(name, line) != line:
            raise UserError(
                f"Lines {lines[name]} and {line} of {table.path} are both tree {name}: keep one row a tree, "
                "with its pickings added up."
            )
    return ids


def _positions(table: TextTable) -> np.ndarray:
    names = position_columns(table) or (table.require("x"), table.require("y"))
    return np.stack([table.numbers(name) for name in names], 1)


def _by_position(trees: np.ndarray, harvest: np.ndarray, max_distance: float) -> np.ndarray:
    """Each row takes its nearest tree; of the rows that want one tree, the nearest gets it."""
    rows = np.full(len(harvest), -1)
    known, asked = (np.flatnonzero(np.isfinite(xy).all(1)) for xy in (trees, harvest))
    if len(known) and len(asked):
        distance, nearest = cKDTree(trees[known]).query(harvest[asked])
        close = np.flatnonzero(distance <= max_distance)
        close = close[np.argsort(distance[close], kind="stable")]
        winners = close[np.unique(nearest[close], return_index=True)[1]]
        rows[asked[winners]] = known[nearest[winners]]
    return rows
