"""Writing a file so that nothing is lost: checks before the work, and an atomic rename after it."""

import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from forestseg.errors import UserError

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet computes a cell that starts with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_output_file(path: Path, inputs: Iterable[Path] = (), overwrite: bool = False) -> None:
    """Refuse a file that is an input, that exists unless `overwrite`, or that cannot be written."""
    if path.is_dir():
        raise UserError(f"{path} is a folder: give the name of a file to write.")
    refuse_input(path, inputs)
    if path.exists() and not overwrite:
        raise UserError(f"{path} exists: add --overwrite to replace it, or choose another output.")
    check_writable(path.parent)


def refuse_input(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output that is one of the inputs, under any of its names."""
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise UserError(f"{path} is an input, and inputs are never overwritten: choose another output.")


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be made or written in. Leaves nothing behind."""
    try:
        nearest = next(parent for parent in [folder, *folder.absolute().parents] if os.path.lexists(parent))
        if not nearest.is_dir():
            raise UserError(f"Cannot write in {folder}, as {nearest} is not a folder: choose another output.")
        with tempfile.TemporaryFile(dir=nearest):
            pass
    except OSError as error:
        raise UserError(f"Cannot write in {folder} ({error.strerror}): choose another output.") from error


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Give a temporary path with the same suffix, which becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".partial-{secrets.token_hex(4)}{path.suffix}")
    try:
        yield temporary
        flush_to_disk(temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def flush_to_disk(path: Path) -> None:
    """Wait until the file is stored: some file systems only report a full disk now."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_csv(frame: "pd.DataFrame", path: Path) -> None:
    """Write a table atomically. Text that a spreadsheet would compute gets an apostrophe in front."""
    frame = frame.rename(columns=_as_text)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OSU":
            frame.isetitem(position, frame.iloc[:, position].map(_as_text).to_numpy())
    with atomic_file(path) as temporary:
        frame.to_csv(temporary, index=False, lineterminator="\n", errors="backslashreplace")


def _as_text(cell: object) -> object:
    if not isinstance(cell, str) or not cell.startswith(_FORMULA_STARTS):
        return cell
    try:
        float(cell)
    except ValueError:
        return "'" + cell
    return cell
