"""The stems as their measured sections trace them, so that the cylinders agree with `stems.csv`."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from forestseg.ops.segment import segment_count, segment_sort
from forestseg.scene import Stems

_LONGEST = 1024.0  # metres; sets the stems apart when all their sections are searched at once
_RELIEF = 0.15  # of the radius: how far bark may stand out from a fitted ring
_BEND = 0.05  # how far a stem may stray from a straight line, for each metre from a section
_LONE = 0.75  # metres; a section with none this near below it stands alone
_SWELL = 0.4  # of the radius, for each metre below the lowest section


class Place(NamedTuple):
    """(N, 3) centre and direction of a stem, its (N,) radius, and the (N,) distance to its nearest section.

    The radius is NaN above the last section, and for a tree with none.
    """

    centre: Tensor
    direction: Tensor
    radius: Tensor
    unseen: Tensor


@dataclass(frozen=True)
class StemLines:
    """S knots of T stems, sorted by tree and height. The first knot of each tree is its foot.

    Attributes:
        xyz, radius, along: (S, 3), (S,), and the (S,) length of stem below each.
        key: (S,) float64, ascending: `along`, with the trees set apart.
        first, last: (T,) knots of each tree.
    """

    xyz: Tensor
    radius: Tensor
    along: Tensor
    key: Tensor
    first: Tensor
    last: Tensor

    @classmethod
    def of(cls, stems: Stems) -> "StemLines":
        foot, table = stems.foot, stems.sections
        rows = torch.stack([table[name] for name in ("x", "y", "z", "diameter_cm")], 1).to(foot.dtype)
        known = rows.isfinite().all(1) & (rows[:, 2] > foot[table["tree_id"] - 1, 2])
        tree = torch.cat([torch.arange(len(foot), device=foot.device), table["tree_id"][known] - 1])
        rows = torch.cat([torch.nn.functional.pad(foot, (0, 1), value=torch.nan), rows[known]])
        order = segment_sort(rows[:, 2], tree)
        order = order[~_false_tops(tree[order], rows[order, 2], rows[order, 3])]
        tree, xyz, radius = tree[order], rows[order, :3], rows[order, 3] / 200
        knots = segment_count(tree, len(foot))
        first, last = knots.cumsum(0) - knots, knots.cumsum(0) - 1
        radius[first] = radius[torch.minimum(first + 1, last)]
        walked = xyz.diff(dim=0, prepend=xyz[:1]).norm(dim=1).double().cumsum(0)
        along = (walked - walked[first[tree]]).to(xyz.dtype)
        return cls(xyz, radius, along, along.double() + _LONGEST * tree, first, last)

    @property
    def foot(self) -> Tensor:
        """(T, 3) the first knot of each tree."""
        return self.xyz[self.first]

    @property
    def measured(self) -> Tensor:
        """(T,) whether each tree has a section."""
        return self.last > self.first

    def at(self, tree: Tensor, along: Tensor) -> Place:
        """The stem of each (N,) tree, that (N,) far from its foot."""
        first, last = self.first[tree], self.last[tree]
        upper = torch.searchsorted(self.key, along.double() + _LONGEST * tree).clamp_(first + 1, last)
        lower = torch.maximum(upper - 1, first)
        above, below = along - self.along[lower], self.along[upper] - along
        start = self.xyz.index_select(0, lower)
        direction = normalize(self.xyz.index_select(0, upper) - start, dim=1)
        radius = self.radius[lower].lerp(self.radius[upper], (above / (above + below)).clamp(0, 1))
        unseen = torch.where(lower == first, below, torch.minimum(above, below)).abs()
        centre = start.addcmul_(direction, above[:, None])
        return Place(centre, direction, radius.masked_fill_(below < -0.01, torch.nan), unseen)

    def locate(self, xyz: Tensor, tree: Tensor, margin: float) -> Tensor:
        """(N,) how far along its stem each of the (N, 3) points lies; NaN for one that is not on the bark."""
        along = xyz[:, 2] - self.foot[:, 2][tree]
        for _ in range(2):
            place = self.at(tree, along)
            offset = xyz - place.centre
            ahead = (offset * place.direction).sum(1)
            along = along + ahead
        relief = _RELIEF + _SWELL * place.unseen * (
            along < self.along[self.first[tree] + self.measured[tree]]
        )
        reach = place.radius * (1 + relief) + margin + _BEND * place.unseen
        return along.masked_fill_(~(offset.square().sum(1) - ahead.square() <= reach.square()), torch.nan)


def _false_tops(tree: Tensor, z: Tensor, diameter: Tensor) -> Tensor:
    """(S,) whether each sorted knot is a lone last section, wider than the next: a ring through twigs."""
    is_last = tree.diff(append=tree[-1:] + 1) > 0
    return is_last & (z.diff(prepend=z[:1]) > _LONE) & (diameter.diff(prepend=diameter[:1]) > 0)
