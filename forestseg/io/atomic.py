"""Files that appear whole or not at all, and checks on paths before any heavy work."""

import errno
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from forestseg.errors import UserError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """A leading `~` is the home folder, unless a file or folder of that very name exists."""
    literal = Path(path)
    if literal.parts and os.path.lexists(literal.parts[0]):
        return literal
    return Path(os.path.expanduser(literal))


def input_file(path: PathLike) -> Path:
    """The path of a file that exists, can be read and is not empty."""
    file = as_path(path)
    try:
        if file.is_dir():
            raise UserError(f"{file} is a folder: name the files in it.")
        with file.open("rb") as stream:
            if not stream.read(1):
                raise UserError(f"{file} is empty (0 bytes): copy or export it again.")
    except FileNotFoundError:
        raise UserError(f"{file} does not exist: check the path.") from None
    except OSError as error:
        raise UserError(f"{file} cannot be read ({error.strerror}): check the path and its rights.") from None
    return file


def check_output(path: PathLike, inputs: Iterable[PathLike] = (), overwrite: bool = False) -> Path:
    """Refuse an output file that is an input, exists already without `overwrite`, or cannot be made."""
    file = as_path(path)
    if os.path.isdir(file):
        raise UserError(f"The output {file} is a folder: give a file name.")
    if os.path.exists(file):
        if any(os.path.exists(other) and file.samefile(other) for other in map(as_path, inputs)):
            raise UserError(
                f"The output {file} is also an input, which is never overwritten: choose another."
            )
        if not overwrite:
            raise UserError(f"{file} exists already: choose another output, or add --overwrite.")
    folder = next(parent for parent in file.absolute().parents if os.path.exists(parent))
    probe = folder / _temporary_name(file)
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise _unwritable(file, error) from None
    return file


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Give a temporary path beside `path`, which replaces it only if the block ends without an error."""
    file = as_path(path)
    temporary = file.parent / _temporary_name(file)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("r+b") as stream:
            os.fsync(stream.fileno())
        temporary.replace(file)
    except OSError as error:
        raise _unwritable(file, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _temporary_name(file: Path) -> str:
    # The suffix stays, since writers choose their format by it.
    return f".partial-{secrets.token_hex(6)}{file.suffix}"


def _unwritable(file: Path, error: OSError) -> UserError:
    full = error.errno in (None, errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    mend = "free some space or choose another place" if full else "choose another place"
    return UserError(f"{file} cannot be written ({error.strerror or error}): {mend}.")
