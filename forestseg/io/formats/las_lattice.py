"""The integer lattice on which a LAS file holds its coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forestseg.io.stored_points import ALL, Part

_MAX_STEPS = 2**31 - 2
_FINEST_DECIMALS = 9


@dataclass(frozen=True)
class Lattice:
    """A coordinate is `integer * scale + offset`.

    Attributes:
        scales, offsets: (3,) each.
        rounding: the most that a coordinate is moved by, for each axis or for all.
    """

    scales: np.ndarray
    offsets: np.ndarray
    rounding: np.ndarray | float = 0.0

    def is_that_of(self, part: Part) -> bool:
        """Whether the part's packed coordinates can be copied as they are."""
        header = part.header
        return (
            header is not None
            and not part.moved
            and bool((header.scales == self.scales).all() and (header.offsets == self.offsets).all())
        )


def choose_lattice(parts: list[Part], max_decimals: Sequence[int] = (_FINEST_DECIMALS,) * 3) -> Lattice:
    """The input's own lattice, or else the coarsest decimal one that holds every coordinate exactly.

    Where none does within LAS's 32 bits, the finest that spans the points.
    """
    header = parts[0].header
    if header is not None:
        own = Lattice(header.scales, header.offsets)
        if all(own.is_that_of(part) for part in parts):
            return own
    axes = [
        _axis_lattice([_telling_values(part, axis) for part in parts], decimals)
        for axis, decimals in enumerate(max_decimals)
    ]
    return Lattice(*np.array(axes).T)


def _telling_values(part: Part, axis: int) -> np.ndarray:
    """Values that need the same lattice as the part, which for LAS may be just a sample of its file."""
    values = part.axes[axis](ALL)
    if part.header is None or part.moved or not part.count:
        return values
    return np.array([values.min(), values.max(), values[0] + part.header.scales[axis]])


def _axis_lattice(runs: list[np.ndarray], max_decimals: int) -> tuple[float, float, float]:
    runs = [values for values in runs if len(values)] or [np.zeros(1)]
    low, high = min(values.min() for values in runs), max(values.max() for values in runs)
    offset = float(np.round((low + high) / 2))
    reach = max(high - offset, offset - low, 1e-9)
    finest = min(int(np.floor(np.log10(_MAX_STEPS / reach))), max_decimals)
    noise = 4 * np.spacing(max(abs(low), abs(high), 1.0))

    def holds(values: np.ndarray, decimals: int) -> bool:
        shifted = values - offset
        return bool(np.abs(shifted - shifted.round(decimals)).max() <= noise)

    for decimals in range(min(3, finest), finest + 1):
        if all(holds(values[:1000], decimals) and holds(values, decimals) for values in runs):
            return 10.0**-decimals, offset, 0.0
    return 10.0**-finest, offset, 10.0**-finest / 2
