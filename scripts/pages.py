"""The tables that scripts write into the manual, each between `<!-- table NAME -->` and `<!-- end -->`."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from forestseg.errors import UserError
from forestseg.io.atomic import atomic_path

PAGE = Path(__file__).resolve().parents[1] / "docs" / "measurements.md"
_KEPT = Path(__file__).resolve().parent / "measured"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def split_page(page: Path, name: str) -> tuple[str, str, str]:
    """The text before the named part, in it, and after it."""
    text = page.read_text(encoding="utf-8") if page.is_file() else ""
    found = re.search(rf"(?s)<!-- table {name} -->\n(.*?)<!-- end -->", text)
    if found is None:
        raise UserError(f"{page} is not a page with <!-- table {name} --> and its <!-- end --> in it")
    return text[: found.start(1)], found[1], text[found.end(1) :]


def update_page(page: Path, name: str, text: str) -> None:
    before, _, after = split_page(page, name)
    _write(page, f"{before}\n{text}\n\n{after}")


def kept_figures(name: str) -> dict[str, Any]:
    """What a script measured before, so that a part of its tables can be measured again alone."""
    store = _KEPT / f"{name}.json"
    return json.loads(store.read_bytes()) if store.exists() else {}


def keep_figures(name: str, figures: dict[str, Any]) -> None:
    _write(_KEPT / f"{name}.json", json.dumps(figures, indent=1) + "\n")


def _write(path: Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode())
