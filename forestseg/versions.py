"""The versions of the software, and of the formats that it stores."""

import platform
from pathlib import Path

from forestseg.errors import UserError

__version__ = "0.2.0"


def software_versions() -> dict[str, str]:
    """The versions that a result depends on."""
    from importlib import metadata

    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "scipy", "laspy")}
    return {"forestseg": __version__, "python": platform.python_version(), **libraries}


def check_format_version(found: object, supported: int, path: Path) -> None:
    """Refuse a stored file whose format is not one from 1 to `supported`."""
    if type(found) is not int or found < 1:
        raise UserError(f"{path} has no valid format_version ({found!r}): it was not written by forestseg.")
    if found > supported:
        raise UserError(
            f"{path} has format version {found}, but forestseg {__version__} reads up to {supported}: "
            "upgrade forestseg."
        )
