"""Leica's PTS: a count, then that many rows of text."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from forestseg.io.field_names import COLOURS
from forestseg.io.formats.text import name_columns, read_numbers
from forestseg.io.options import ReadOptions
from forestseg.io.stored_points import NORMALS, Part, require_points

# What follows x, y and z in PTS and PTX, by the number of columns.
LEICA_FIELDS = {
    3: (),
    4: ("intensity",),
    6: COLOURS,
    7: ("intensity", *COLOURS),
    9: (*COLOURS, *NORMALS),
    10: ("intensity", *COLOURS, *NORMALS),
}


def read_pts(path: Path, options: ReadOptions) -> list[Part]:
    """All blocks of the file as one cloud: PTS keeps no scanner positions."""
    counts: list[int] = []
    values, dialect = read_numbers(path, options, counts)
    require_points(path, sum(counts), len(values))
    if options.columns is None and dialect.header is None and values.shape[1] >= 3:
        options = replace(options, columns=("x", "y", "z", *LEICA_FIELDS.get(values.shape[1], ())))
    arrays = name_columns(path, values, dialect, options)
    return [Part.from_arrays(path, "PTS", arrays, intensity_range=leica_scale(arrays.get("intensity")))]


def leica_scale(intensity: np.ndarray | None) -> tuple[float, float] | None:
    """Which of Leica's two scales the intensities are on, if their values tell."""
    if intensity is None or not len(intensity):
        return None
    low, high = intensity.min(), intensity.max()
    if low >= 0 and high <= 1:
        return 0.0, 1.0
    # Reflectance in decibels is negative too, but has decimals and stays near 0.
    return (-2048.0, 2047.0) if -2048 <= low < -100 and high <= 2048 else None
