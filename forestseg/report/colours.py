"""The colours that the report and the viewer share, as red, green and blue from 0 to 255."""

import colorsys

Colour = tuple[int, int, int]

GROUND: Colour = (134, 120, 101)
OTHER: Colour = (150, 160, 152)
LEAF: Colour = (124, 196, 104)
WOOD: Colour = (196, 112, 56)
STEM: Colour = (226, 218, 204)  # wood that is in no branch
HEIGHTS: list[Colour] = [(72, 64, 140), (47, 112, 160), (36, 164, 146), (126, 208, 90), (253, 231, 60)]


def _distinct(number: int) -> Colour:
    """Hues a golden angle apart, so that neighbouring numbers never look alike."""
    red, green, blue = colorsys.hls_to_rgb(number * 0.381966 % 1, (0.58, 0.68, 0.5)[number % 3], 0.62)
    return round(255 * red), round(255 * green), round(255 * blue)


DISTINCT: list[Colour] = [_distinct(number) for number in range(31)]
"""For trees and branches: number n takes the colour n modulo the length."""
