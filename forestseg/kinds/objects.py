"""Judge the logs and built things that a network sees as whole objects: a mistake takes wood from a tree."""

import torch
from torch import Tensor

from forestseg.kinds.pieces import Level
from forestseg.ops.graphs.components import connected_components
from forestseg.ops.segment import segment_max, segment_mean, segment_min
from forestseg.ops.shapes.fits import fit_circles
from forestseg.scene import BUILT, CROWN, LOG, STEM

# The mean chance at which an object is built: one that comes this near the ground, and any other.
_STANDING, _SURE, _SURE_ALOFT = 1.0, 0.75, 0.9
_SNAG_RADII = (0.25, 2.0)
_RIM = 0.3  # an object's top
_RESTING = 0.3  # some part of a log is this near the ground


def settle_objects(level: Level, chance: Tensor) -> Tensor:
    """(P,) kind of each piece, from its (P, 6) chances.

    It is built only where its object is so beyond doubt. A log that hangs in the air is a limb.
    """
    kind = chance.argmax(1)
    built = kind == BUILT
    alike = (built | (kind == LOG))[:, None] & (kind[:, None] == kind[level.neighbours])
    source, slot = alike.nonzero().unbind(1)
    thing = connected_components(source, level.neighbours[source, slot], len(level))
    sure = segment_mean(chance[:, BUILT], thing, len(level))
    lowest = segment_min(level.height, thing, len(level))
    # What a stem stands on is that stem's foot, however wide.
    rim = level.height > segment_max(level.height, thing, len(level))[thing] - _RIM
    under_stem = (kind == STEM)[level.neighbours[rim]].any(1)
    carries = segment_mean(under_stem.float(), thing[rim], len(level)) > 0.5
    stem = built & (carries | _snags(level, built, thing))[thing]
    built &= (sure > torch.where(lowest < _STANDING, _SURE, _SURE_ALOFT))[thing]
    kind = chance[:, :BUILT].argmax(1)
    kind.masked_fill_((kind == LOG) & (lowest[thing] > _RESTING), CROWN)
    return kind.masked_fill_(built, BUILT).masked_fill_(stem, STEM)


def _snags(level: Level, built: Tensor, thing: Tensor) -> Tensor:
    """(P,) bool by object: those that are round at the foot, and stouter than any pole."""
    foot = (built & (level.height > 0.5) & (level.height < 1.5)).nonzero()[:, 0]
    ids, own = thing[foot].unique(return_inverse=True)
    xy = level.xyz[foot, :2]
    centre, radius = fit_circles(xy, own, len(ids))[:2]
    error = segment_mean(((xy - centre[own]).norm(dim=1) - radius[own]).square(), own, len(ids)).sqrt()
    stout = (radius > _SNAG_RADII[0]) & (radius < _SNAG_RADII[1]) & (error < 0.01 + 0.06 * radius)
    around = segment_mean((xy - centre[own]) / radius[own, None], own, len(ids)).norm(dim=1) < 0.8
    return torch.zeros_like(built).index_copy_(0, ids, stout & around)
