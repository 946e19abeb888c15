"""Labelled trees, which are read only when their points are needed."""

import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any, Protocol

import torch
from torch import Tensor

from forestseg import io
from forestseg.cloud import PointCloud
from forestseg.config.words import suggest
from forestseg.errors import UserError, warn
from forestseg.io.field_names import find_field
from forestseg.noise import FlaggedPoints
from forestseg.training.samples.files import content_of


class LabelledTree(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def key(self) -> str:
        """A digest of all that decides what `load` gives."""

    def load(self) -> tuple[PointCloud, Tensor]:
        """The points, and (N,) bool, true for wood."""


@dataclass(frozen=True)
class Labels:
    """How a data set marks wood. Points without a label, and those marked as noise, are left out.

    Attributes:
        field: the name of the label; None is the last column of a text file without a header.
        wood: the values that mean wood.
        leaf: the values that mean leaf, and then points with any other value are left out. None is "the
            one other value".
    """

    field: str | None = None
    wood: Sequence[float] = (1,)
    leaf: Sequence[float] | None = None

    def apply(self, cloud: PointCloud, name: str) -> tuple[PointCloud, Tensor]:
        values = cloud.fields[self._field_of(cloud, name)].double()
        labelled = ~values.isnan() & ~FlaggedPoints()(cloud)
        if not bool(labelled.any()):
            raise UserError(f"No point of {name} has a label and is not noise: check data.label_field.")
        if not bool(labelled.all()):
            cloud, values = cloud.select(labelled), values[labelled]
        wood = torch.isin(values, values.new_tensor(self.wood))
        if self.leaf is not None:
            known = wood | torch.isin(values, values.new_tensor(self.leaf))
            if not bool(known.any()):
                raise UserError(f"No point of {name} has data.wood_value or data.leaf_value: check them.")
            return cloud.select(known), wood[known]
        if len(values[~wood].unique()) > 1:
            found = ", ".join(f"{value:g}" for value in values.unique()[:6].tolist())
            raise UserError(
                f"The labels of {name} have the values {found}, of which more than one is not wood: check "
                "data.label_field and data.wood_value, or name the leaves with data.leaf_value."
            )
        return cloud, wood

    def _field_of(self, cloud: PointCloud, name: str) -> str:
        names = list(cloud.fields)
        if self.field is None:
            unnamed = [other for other in names if other.startswith("column_")]
            if unnamed:
                return unnamed[-1]
            raise UserError(
                f"{name} needs data.label_field=NAME to say which field is the label; it has "
                f"{', '.join(names) or 'none but x, y and z'}."
            )
        if (found := find_field(cloud.fields, self.field)) is not None:
            return found
        raise UserError(
            f"{name} has no field {self.field!r} for data.label_field: {suggest(self.field, names)}"
        )


@dataclass(frozen=True)
class TreeFile:
    """One tree in a file or, with `member`, in a zip archive. `read` holds options of `forestseg.read`."""

    name: str
    path: Path
    labels: Labels
    read: Mapping[str, Any] = field(default_factory=dict)
    member: str | None = None

    @cached_property
    def content(self) -> str:
        """A digest of the file's bytes, whatever its name and place."""
        with self._open() as stream:
            return content_of(stream)

    @property
    def key(self) -> str:
        return f"{self.content} {self.labels} {sorted(self.read.items())}"

    def load(self) -> tuple[PointCloud, Tensor]:
        if self.member is None:
            return self.labels.apply(io.read(self.path, **self.read), self.name)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / PurePosixPath(self.member).name
            with self._open() as stream, path.open("wb") as copy:
                shutil.copyfileobj(stream, copy)
            return self.labels.apply(io.read(path, **self.read), self.name)

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        if self.member is None:
            with self.path.open("rb") as stream:
                yield stream
            return
        try:
            with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as stream:
                yield stream
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise UserError(f"{self.member} in {self.path} is damaged: fetch the archive again.") from error


def looks_inverted(cloud: PointCloud, wood: Tensor) -> bool:
    """Whether the top third of a tree is mostly wood, and clearly more so than its foot."""
    z = cloud.xyz[:, 2]
    height = (z - z.min()) / (z.max() - z.min())
    foot, top = wood[height < 0.05].float().mean(), wood[height > 2 / 3].float().mean()
    return bool((top > 0.5) & (top > foot + 0.15))


def warn_inverted(names: Sequence[str]) -> None:
    if names:
        listed = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
        warn(
            f"The labels of {listed} look inverted, with leaves at the foot and wood at the top: check "
            "data.wood_value, since some data sets mark wood with 0."
        )
