"""Leica's PTX: for each scan a header with its pose, then its full grid of beams, column by column."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from forestseg.errors import UserError
from forestseg.io.delimited.dialect import SAMPLE_LINES, Dialect, is_filler
from forestseg.io.delimited.encoding import detect_encoding, open_text
from forestseg.io.delimited.number_rows import MIN_ROW_BYTES, RowParser
from forestseg.io.delimited.numerals import parse_number
from forestseg.io.formats.pts import LEICA_FIELDS, leica_scale
from forestseg.io.formats.text import number_style
from forestseg.io.limits import MAX_COORDINATE
from forestseg.io.options import ReadOptions
from forestseg.io.stored_points import ALL, NORMALS, Part, damaged, require_points, turn_normals

# Columns, rows, the scanner's position and its three axes, and a 4 x 4 matrix.
_HEADER_WIDTHS = [1, 1, 3, 3, 3, 3, 4, 4, 4, 4]
_BLOCK_LINES = 500_000
_NO_RETURN = ("0 0 0 ", "0 0 0\n", "0.000000 0.000000 0.000000 ")


def read_ptx(path: Path, options: ReadOptions) -> list[Part]:
    """Each scan with its pose applied, without the beams that had no return (0 0 0)."""
    parts, line = [], 1
    with open_text(path, detect_encoding(path, options.encoding)) as stream:
        for first in stream:
            if is_filler(first):
                line += 1
                continue
            columns, rows, position, matrix = _parse_header(path, [first, *islice(stream, 9)], line)
            require_points(path, columns * rows, path.stat().st_size // MIN_ROW_BYTES)
            values, beam, line = _read_returns(path, stream, columns * rows, line + 10, options)
            parts.append(_scan(path, values, beam, max(rows, 1), position, matrix))
    if not parts:
        raise UserError(f"{path} is empty but for blank lines and comments: check how it was exported.")
    parts = [part for part in parts if part.count] or parts[:1]
    intensities = [part.columns["intensity"](ALL) for part in parts if "intensity" in part.columns]
    scale = leica_scale(np.concatenate(intensities)) if intensities else None
    return [replace(part, intensity_range=scale) for part in parts]


def _parse_header(path: Path, lines: list[str], line: int) -> tuple[int, int, np.ndarray, np.ndarray]:
    wrong = damaged(path, f"the ten lines from line {line} are not the header of a PTX scan")
    try:
        numbers = [[parse_number(cell.replace(",", "."), ".") for cell in text.split()] for text in lines]
    except ValueError:
        raise wrong from None
    if (
        list(map(len, numbers)) != _HEADER_WIDTHS
        or not (np.abs([*chain(*numbers[2:])]) < MAX_COORDINATE).all()
    ):
        raise wrong
    (columns,), (rows,), position = numbers[:3]
    matrix = np.array(numbers[6:])
    if min(columns, rows) < 0 or columns % 1 or rows % 1 or abs(np.linalg.det(matrix[:3, :3])) < 1e-12:
        raise wrong
    if matrix[:3, 3].any() and not matrix[3, :3].any():  # written for column vectors
        matrix = matrix.T
    # Where the matrix moves the points, they are in the scanner's frame, whatever the position line says.
    return int(columns), int(rows), matrix[3, :3] if matrix[3, :3].any() else np.array(position), matrix


def _read_returns(
    path: Path, stream: Iterator[str], beams: int, line: int, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray, int]:
    """The (n, C) rows that are not 0 0 0, the beam of each, and the number of the next line."""
    found, indices, done, width = [], [], 0, 0
    while done < beams and (lines := list(islice(stream, min(beams - done, _BLOCK_LINES)))):
        # Some programs leave the colours off a beam without a return.
        sample = [
            text.split() for text in islice((t for t in lines if not t.startswith(_NO_RETURN)), SAMPLE_LINES)
        ]
        width = width or max(map(len, sample), default=0)
        filler = " ".join("0" * max(width, 3)) + "\n"
        lines = [filler if text.startswith(_NO_RETURN) else text for text in lines]
        style = number_style([*chain(*sample)], options)
        values = RowParser(path, Dialect(" ", (True,) * max(width, 3)), *style).read(["".join(lines)], line)
        returned = np.flatnonzero(values[:, :3].any(1))
        if len(returned):
            found.append(values[returned])
            indices.append(returned + done)
        done, line = done + len(values), line + len(lines)
    require_points(path, beams, done)
    return np.concatenate(found or [np.empty((0, 3))]), np.concatenate(indices or [np.empty(0, int)]), line


def _scan(
    path: Path, values: np.ndarray, beam: np.ndarray, rows: int, position: np.ndarray, matrix: np.ndarray
) -> Part:
    with np.errstate(invalid="ignore", over="ignore"):
        arrays = dict(zip("xyz", (values[:, :3] @ matrix[:3, :3] + matrix[3, :3]).T, strict=True))
    names = LEICA_FIELDS.get(
        values.shape[1], ("intensity", *(f"column_{n + 1}" for n in range(4, values.shape[1])))
    )
    arrays |= {name: values[:, column].copy() for column, name in enumerate(names, 3)}
    if NORMALS[0] in arrays:
        arrays |= zip(
            NORMALS, turn_normals([arrays[name] for name in NORMALS], matrix[:3, :3].T), strict=True
        )
    arrays["scan_row"], arrays["scan_column"] = (
        (beam % rows).astype(np.int32),
        (beam // rows).astype(np.int32),
    )
    return Part.from_arrays(path, "PTX", arrays, scanners=position[None])
