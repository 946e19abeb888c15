"""The colours that the report and the viewer share, as red, green and blue from 0 to 255."""

import colorsys

from forestseg import scene

Colour = tuple[int, int, int]

GROUND: Colour = (134, 120, 101)
OTHER: Colour = (150, 160, 152)
LEAF: Colour = (124, 196, 104)
WOOD: Colour = (196, 112, 56)
STEM: Colour = (226, 218, 204)  # wood that is in no branch
LOG: Colour = (255, 226, 130)
BUILT: Colour = (128, 158, 214)
UNDERGROWTH: Colour = (70, 128, 122)
MEASURED: Colour = (24, 98, 168)  # cylinders
INFERRED: Colour = (240, 150, 20)
_of_kind = {
    scene.STEM: WOOD,
    scene.CROWN: LEAF,
    scene.UNDERGROWTH: UNDERGROWTH,
    scene.LOG: LOG,
    scene.BUILT: BUILT,
}
KINDS: list[Colour] = [_of_kind.get(kind, OTHER) for kind in range(max(_of_kind) + 1)]
"""For each value of the field `kind`."""
HEIGHTS: list[Colour] = [(72, 64, 140), (47, 112, 160), (36, 164, 146), (126, 208, 90), (253, 231, 60)]


def _distinct(number: int) -> Colour:
    """Hues a golden angle apart, so that neighbouring numbers never look alike."""
    red, green, blue = colorsys.hls_to_rgb(number * 0.381966 % 1, (0.58, 0.68, 0.5)[number % 3], 0.62)
    return round(255 * red), round(255 * green), round(255 * blue)


DISTINCT: list[Colour] = [_distinct(number) for number in range(31)]
"""For trees and branches: number n takes the colour n modulo the length."""
