"""Move a part's values from memory to disk, from where any run of rows can be read."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from forestseg.io.stored_points import ALL, Column, Part


def spill(part: Part, folder: Path) -> Part:
    """The same part, with its coordinates and fields in files of `folder`."""
    if not part.count:
        return part
    folder.mkdir(exist_ok=True)
    axes = tuple(_spill(axis, folder / f"axis-{number}") for number, axis in enumerate(part.axes))
    columns = {
        name: _spill(column, folder / f"field-{number}")
        for number, (name, column) in enumerate(part.columns.items())
    }
    return replace(part, axes=axes, columns=columns)


def _spill(column: Column, path: Path) -> Column:
    values = np.ascontiguousarray(column(ALL))
    path.write_bytes(values.reshape(-1).view(np.uint8).data)
    return partial(_load, path, values.dtype, values.shape)


def _load(path: Path, dtype: np.dtype, shape: tuple[int, ...], rows: slice) -> np.ndarray:
    # Mapped anew each time, so that the pages leave the process with the array.
    return np.memmap(path, dtype, "c", shape=shape).view(np.ndarray)[rows]
