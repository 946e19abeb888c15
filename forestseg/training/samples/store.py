"""Features on disk, keyed by the tree's content and the settings, and read back a piece at a time."""

import hashlib
import json
import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.io.atomic import atomic_path
from forestseg.leafwood.features.feature_set import FeatureSet
from forestseg.leafwood.sample import Sample
from forestseg.ops.segment import segment_sum
from forestseg.training.augment import Augment
from forestseg.training.samples.patches import Batch, keep_within, patch_order
from forestseg.training.samples.trees import LabelledTree, looks_inverted
from forestseg.versions import __version__

# Raise this when a feature, an augmentation or the layout changes, so that older files are not read.
_REVISION = 2


@dataclass(frozen=True)
class Stored:
    """One tree, or one augmented copy of it, in the store. Its voxels are in `patch_order`.

    Attributes:
        leaf, wood: numbers of points.
        inverted: whether the labels look inverted.
    """

    path: Path
    voxels: int
    leaf: int
    wood: int
    inverted: bool

    def read(self, start: int = 0, stop: int | None = None, low: float = 0.0, high: float = 1.0) -> Batch:
        """The voxels from `start` to `stop`. Those whose lot is outside [low, high) have no labels."""
        piece = {name: values[start:stop] for name, values in _mapped(self.path).items()}
        points = piece["points"].float()
        if (low, high) != (0, 1):
            points = points * ((piece["lot"] >= low) & (piece["lot"] < high))[:, None]
        batch = torch.zeros(len(points), dtype=torch.int64)
        neighbours = keep_within(piece["neighbours"], start)
        bare = torch.tensor([self.leaf == 0])
        return Batch(piece["features"].float(), piece["xyz"], batch, neighbours, points, bare)

    def spread_rows(self, count: int) -> Tensor:
        """The features of about `count` voxels from all over the tree."""
        return _mapped(self.path)["features"][:: max(1, self.voxels // count)].float()


def default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "forestseg" / "features"


@dataclass(frozen=True)
class Store:
    """Computes features on `device`, one tree at a time, unless `folder` has them already."""

    folder: Path
    features: FeatureSet
    device: torch.device

    def original(self, tree: LabelledTree) -> Stored:
        path = self._path(tree.key)
        return _find(path) or self._write(path, *tree.load(), torch.float32)

    def copies(self, tree: LabelledTree, augment: Augment, bare: list[bool]) -> list[Stored]:
        """One augmented copy for each entry of `bare`, which says whether to remove its leaves."""
        loaded, copies = None, []
        for number, leafless in enumerate(bare):
            path = self._path(tree.key, augment.settings(), leafless, bare[:number].count(leafless))
            stored = _find(path)
            if stored is None:
                loaded = loaded or tree.load()
                seed = digest(tree.key, leafless, bare[:number].count(leafless))
                stored = self._write(path, *augment(*loaded, leafless, int(seed, 16)), torch.float16)
            copies.append(stored)
        return copies

    def _path(self, *identity: object) -> Path:
        return (
            self.folder / f"{digest(__version__, _REVISION, self.features.describe(), *identity)}.safetensors"
        )

    def _write(self, path: Path, cloud: PointCloud, wood: Tensor, precision: torch.dtype) -> Stored:
        facts = {"leaf": int((~wood).sum()), "wood": int(wood.sum()), "inverted": looks_inverted(cloud, wood)}
        cloud, wood = cloud.to(self.device), wood.to(self.device)
        sample = Sample(cloud, torch.zeros_like(wood, dtype=torch.int64), 1, self.features.voxel_size)
        features = self.features(sample)
        if bool((features.abs() > torch.finfo(precision).max).any()):
            precision = torch.float32
        order = patch_order(sample.xyz)
        points = segment_sum(torch.stack([~wood, wood], 1).int(), sample.voxels.inverse, len(sample))
        tensors = {
            "features": features.to(precision).contiguous()[order],
            "xyz": sample.xyz[order],
            "neighbours": order.argsort().int()[sample.graph.neighbours[order]],
            "points": points[order],
            "lot": torch.rand(len(sample), generator=torch.Generator().manual_seed(0)),
        }
        facts["voxels"] = len(sample)
        with atomic_path(path) as temporary:
            try:
                save_file(tensors, temporary, {"facts": json.dumps(facts)})
            except SafetensorError as error:
                raise OSError(str(error)) from error
        _mapped.cache_clear()
        return Stored(path, **facts)  # type: ignore[arg-type]


def digest(*identity: object) -> str:
    """A name for all that decides a cached file's content."""
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]


def _find(path: Path) -> Stored | None:
    """What is stored at `path`; None if that is missing or damaged."""
    try:
        with safe_open(path, "pt") as file:
            return Stored(path, **json.loads(file.metadata()["facts"]))
    except (OSError, SafetensorError, KeyError, TypeError, ValueError):
        return None


@lru_cache(maxsize=1024)
def _mapped(path: Path) -> dict[str, Tensor]:
    """The file's tensors, mapped into memory: only the pages that are read are loaded."""
    return load_file(path)
