"""What each column of a field table holds, and in which unit, going by its name."""

import re
import unicodedata
from typing import NamedTuple

from forestseg.errors import UserError
from forestseg.io.delimited.table import ID_NAMES, TextTable
from forestseg.io.field_names import SPELLINGS, name_key

# Each quantity's names as `name_key` gives them without a unit, the least ambiguous first.
NAMES = {
    "id": (*map(name_key, ID_NAMES), "tag", "treetag", "stemid", "stem", "treenr", "treenum", "baum",
           "baumnr", "baumnummer", "arbre", "árbol", "numéro", "num", "立木番号"),
    "x": (*(name for name in SPELLINGS["x"] if not name.startswith("lon")), "e", "ost"),
    "y": (*(name for name in SPELLINGS["y"] if not name.startswith("lat")), "n", "nord"),
    "longitude": ("longitude", "lon", "long", "lng", "経度"),
    "latitude": ("latitude", "lat", "緯度"),
    "distance": ("horizontaldistance", "hdist", "hd", "distance", "dist", "distanz", "entfernung", "abstand",
                 "distancia", "水平距離", "距離"),
    "azimuth": ("azimuth", "azimut", "bearing", "azim", "azi", "azm", "az", "direction", "richtung", "rumbo",
                "angle", "winkel", "方位角", "方位"),
    "dbh": ("dbh", "bhd", "dap", "dhp", "d13", "d130", "diameter", "diamètre", "diametre", "diámetro",
            "diametro", "durchmesser", "diam", "dia", "胸高直径", "直径", "d"),
    "girth": ("gbh", "cbh", "girth", "circumference", "circonférence", "circonference", "circunferencia",
              "umfang", "circ", "cap", "c13", "c130", "胸高周囲長", "周囲長", "幹周"),
    "height": ("treeheight", "totalheight", "height", "baumhöhe", "höhe", "hoehe", "hauteur", "altura",
               "htot", "ht", "樹高", "h"),
}  # fmt: skip
_LENGTHS = {
    **dict.fromkeys(("m", "metres", "meters"), 1.0),
    **dict.fromkeys(("ft", "feet"), 0.3048),
    **dict.fromkeys(("in", "inch", "inches"), 0.0254),
    **{"dm": 0.1, "cm": 0.01, "mm": 0.001},
}
_ANGLES = {
    **dict.fromkeys(("deg", "degree", "degrees", "degrés", "grados"), 1.0),
    **dict.fromkeys(("gon", "gons", "gr", "grades", "grads"), 0.9),
    **dict.fromkeys(("rad", "radians"), 57.29577951308232),
}
_UNITS = _LENGTHS | _ANGLES
# A name with one of these words is of something else: `crown diameter`, `dbh_quality`.
_OTHER_THINGS = {
    *("crown", "canopy", "base", "branch", "bole", "stump", "plot", "centre", "center", "lean", "slope"),
    *("quality", "error", "sd", "class", "growth", "increment", "measurement", "pom", "krone", "houppier"),
}
_SHORTEST_WORD = 3  # a shorter name, such as `d`, counts only as a column's whole name


class Column(NamedTuple):
    """A column's name, and the metres or degrees in its unit if the name gives one."""

    name: str
    unit: float | None


def find_column(table: TextTable, quantity: str) -> Column | None:
    """The column that is named as the quantity is, or else has that name among its words."""
    parsed = {name: _words(name) for name in table.names}
    for whole in (True, False):
        for wanted in NAMES[quantity]:
            found = [name for name, (words, _) in parsed.items() if _is_named(words, wanted, whole)]
            if whole and found and f"{found[0]}_2" in table.names:
                found.append(f"{found[0]}_2")
            if len(found) > 1 and (whole or quantity != "id"):
                raise UserError(
                    f"Both {found[0]!r} and {found[1]!r} of {table.path} could be the {quantity}: rename "
                    "one, or name the columns in order with read.columns."
                )
            if found:
                units = _ANGLES if quantity == "azimuth" else _LENGTHS
                return Column(found[0], units.get(parsed[found[0]][1]))
    return None


def is_known(name: str) -> bool:
    """Whether a column's name is that of any quantity."""
    words, _ = _words(name)
    known = [wanted for names in NAMES.values() for wanted in names]
    return any(_is_named(words, wanted, whole) for wanted in known for whole in (True, False))


def _is_named(words: list[str], wanted: str, whole: bool) -> bool:
    if whole:
        return "".join(words) == wanted
    if _OTHER_THINGS.intersection(words) or (wanted == "height" and "breast" in words):
        return False
    return wanted in words and (len(wanted) >= _SHORTEST_WORD or wanted in ("x", "y", "id"))


def _words(name: str) -> tuple[list[str], str]:
    """The words of a name, such as `FieldDBH (mm)` or `dbh2024`, and its unit apart from them."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name)).casefold()
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=\w)(cm|mm)\b", r" \1", name))
    units = [word for word in words[1:] if word in _UNITS]
    return [*words[:1], *(word for word in words[1:] if word not in _UNITS)], "".join(units[-1:])
