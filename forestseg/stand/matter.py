"""What each point stands for in the stand: leaf, wood, or neither."""

import torch
from torch import Tensor

from forestseg.scene import BUILT, GROUND, LOG, STEM
from forestseg.stages import State


def not_leaf(state: State) -> Tensor:
    """(N,) bool: wood, and what is built or lies dead. Other vegetation that is in no tree counts as leaf."""
    wood = state.fields["wood"].bool()
    if "kind" not in state.fields:
        return wood
    kind = state.fields["kind"]
    return wood | (kind == LOG) | (kind == BUILT) | ((kind == STEM) & (state.fields["tree_id"] == 0))


def leaf_and_wood(state: State, min_height: float) -> tuple[Tensor, Tensor]:
    """Two (N,) bool, of the plants above `min_height`."""
    fields, solid = state.fields, not_leaf(state)
    plant = ~fields["_noise"] & (fields["classification"] != GROUND)
    plant &= fields["height_above_ground"] >= min_height
    if "kind" in fields:
        plant &= torch.ne(fields["kind"], BUILT)
    return plant & ~solid, plant & solid
