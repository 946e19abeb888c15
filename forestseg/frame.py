"""How an input's own coordinates relate to metres with z up."""

from dataclasses import dataclass

# For each choice of up axis: the input's axis, and its sign, that becomes x, y and z. All are rotations.
UP_AXES = {
    "z": ((0, 1), (1, 1), (2, 1)),
    "y": ((0, 1), (2, -1), (1, 1)),
    "x": ((1, 1), (2, 1), (0, 1)),
    "-z": ((0, 1), (1, -1), (2, -1)),
    "-y": ((0, 1), (2, 1), (1, -1)),
    "-x": ((1, 1), (2, -1), (0, -1)),
}


@dataclass(frozen=True)
class Frame:
    """The unit and up axis of an input.

    Attributes:
        unit, vertical_unit: metres in one unit of the input, across and up.
        up: the input's axis that points up, a key of `UP_AXES`.
    """

    unit: float = 1.0
    vertical_unit: float = 1.0
    up: str = "z"

    def axes(self) -> list[tuple[int, float]]:
        """For x, y and z in metres: the input's axis, and the factor that its values are multiplied by."""
        units = (self.unit, self.unit, self.vertical_unit)
        return [(axis, sign * unit) for (axis, sign), unit in zip(UP_AXES[self.up], units, strict=True)]
