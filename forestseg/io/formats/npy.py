"""NumPy's `.npy` and `.npz`. Nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from forestseg.errors import UserError, warn
from forestseg.io.field_names import COLOURS
from forestseg.io.limits import require_memory
from forestseg.io.options import ReadOptions
from forestseg.io.stored_points import NORMALS, Part, blame_file, damaged

_POINTS = ("xyz", "points", "pos", "positions", "coords", "coordinates", "arr_0")
_TRIPLES = {"normals": NORMALS, "colors": COLOURS, "rgb": COLOURS}
_MAX_COLUMNS = 300


def read_npy(path: Path, options: ReadOptions) -> list[Part]:
    """An (N, 3 or more) array, a structured one, or an archive of coordinates and fields."""
    with blame_file(path), path.open("rb") as stream:
        if stream.read(2) == b"PK":
            arrays = _read_archive(path, options)
        else:
            stream.seek(0)
            arrays = _columns(path, _load(path, stream, path.stat().st_size), options)
    count = len(arrays["x"]) if "x" in arrays and arrays["x"].ndim else None
    fields = {}
    for name, values in arrays.items():
        if values.dtype.kind not in "biuf" or values.ndim not in (1, 2) or count not in (None, len(values)):
            warn(f"The array {name!r} of {path} is not a number for each point, and was left out.")
        elif values.ndim == 1:
            fields[name] = values.astype("f8") if values.itemsize > 8 else values
        else:
            numbered = [f"{name}_{n + 1}" for n in range(min(values.shape[1], _MAX_COLUMNS))]
            names = _TRIPLES[name] if name in _TRIPLES and values.shape[1] == 3 else numbered
            fields |= zip(names, values.T, strict=False)
    if len({len(values) for values in fields.values()}) > 1:
        raise UserError(f"The arrays in {path} differ in length: save one value of each for every point.")
    return [Part.from_arrays(path, "NumPy", fields)]


def _load(path: Path, stream: IO[bytes], size: int) -> np.ndarray:
    version = np.lib.format.read_magic(stream)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise UserError(
            f"{path} holds pickled Python objects, which are never loaded: save arrays of numbers."
        )
    if math.prod(shape) * dtype.itemsize > size - stream.tell():
        raise damaged(path, f"its header claims an array of shape {shape}, more than it holds")
    require_memory(path, shape[0] if shape else 0, math.prod(shape[1:]) * dtype.itemsize)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _read_archive(path: Path, options: ReadOptions) -> dict[str, np.ndarray]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as stream:
                arrays[member.filename.removesuffix(".npy")] = _load(path, stream, member.file_size)
    points = next((name for name in arrays if name.lower() in _POINTS or len(arrays) == 1), None)
    return arrays if points is None else _columns(path, arrays.pop(points), options) | arrays


def _columns(path: Path, array: np.ndarray, options: ReadOptions) -> dict[str, np.ndarray]:
    if array.dtype.names:
        return {name: array.reshape(-1)[name] for name in array.dtype.names}
    if array.ndim == 3:  # an image of points
        array = array.reshape(-1, array.shape[2])
    if array.ndim == 2 and 3 <= len(array) <= 10 and array.shape[1] > 30:  # a row for each coordinate
        array = array.T
    if array.ndim != 2 or not 3 <= array.shape[1] <= _MAX_COLUMNS or array.dtype.kind not in "iuf":
        raise UserError(
            f"{path} holds an array of {array.dtype.name} and shape {array.shape}: save numbers in the shape "
            "(N, 3) or wider."
        )
    names = options.columns or ("x", "y", "z")
    if len(names) > array.shape[1]:
        raise UserError(
            f"read.columns names {len(names)} columns, but {path} has {array.shape[1]}: correct the list."
        )
    names = (*names, *(f"column_{n + 1}" for n in range(len(names), array.shape[1])))
    return {name: values for name, values in zip(names, array.T, strict=True) if name != "_"}
