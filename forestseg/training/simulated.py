"""Simulated trees, which may add to the real ones in training."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.errors import UserError
from forestseg.leafwood.component import require_counts
from forestseg.simulate import TreeSpec, simulate_tree

_KINDS = ("broadleaf", "conifer", "orchard")
# Far from the small seeds of demos and tests, so that those trees stay unseen.
_FIRST_SEED = 1_000_000


@dataclass(frozen=True)
class SimulatedTree:
    kind: str
    seed: int
    spacing: float
    bare: bool

    @property
    def name(self) -> str:
        return f"simulated_{self.kind}_{self.seed}"

    @property
    def key(self) -> str:
        return _content(self)

    def load(self) -> tuple[PointCloud, Tensor]:
        spec = TreeSpec(self.kind, foliage=0.0 if self.bare else 1.0)
        cloud = simulate_tree(spec, seed=self.seed, spacing=self.spacing).cloud
        return PointCloud(cloud.xyz), cloud.fields["ref_wood"] > 0


@cache
def _content(tree: SimulatedTree) -> str:
    """A digest of the points themselves, so that a changed simulator never meets stale features."""
    cloud, wood = tree.load()
    return hashlib.sha256(cloud.xyz.numpy().tobytes() + wood.numpy().tobytes()).hexdigest()


@dataclass(frozen=True)
class Simulated:
    """Which simulated trees to train on. They are never validated or tested on.

    Attributes:
        trees, bare_trees: how many with leaves and without; broadleaf, conifer and orchard trees in turn.
        spacing: range of their point spacing, metres.
        share: their weight in training, where all real trees together have 1 - share.
    """

    trees: int = 0
    bare_trees: int = 0
    spacing: Sequence[float] = (0.02, 0.15)
    share: float = 0.12

    def __post_init__(self) -> None:
        require_counts("simulated", 0, trees=self.trees, bare_trees=self.bare_trees)
        if len(self.spacing) != 2 or not 0 < self.spacing[0] <= self.spacing[1]:
            raise UserError(f"simulated.spacing must be [low, high] above 0, but is {self.spacing}.")
        if not 0 < self.share < 1:
            raise UserError(f"simulated.share must be between 0 and 1, but is {self.share}.")

    def grow(self) -> list[SimulatedTree]:
        trees = []
        for number in range(self.trees + self.bare_trees):
            seed = _FIRST_SEED + number
            spacing = math.exp(np.random.default_rng(seed).uniform(*np.log(self.spacing)))
            trees.append(SimulatedTree(_KINDS[number % len(_KINDS)], seed, spacing, number >= self.trees))
        return trees
