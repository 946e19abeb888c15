"""`segmentation=given` and `segmentation=single`: trees that need no finding."""

from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.errors import UserError
from forestseg.scene import Plot


@dataclass(frozen=True)
class GivenTrees:
    """Read each point's tree from `field`. Values of 0 or less, NaN and `no_tree` mean no tree."""

    field: str = "tree_id"
    no_tree: float | None = None

    def __call__(self, plot: Plot) -> Tensor:
        fields = plot.cloud.fields
        if self.field not in fields:
            raise UserError(
                f"segmentation=given needs the field {self.field!r}, but the cloud has "
                f"{', '.join(fields) or 'no fields'}: set segmentation.field."
            )
        ids = fields[self.field].double()
        # LAS tools mark "no tree" with the largest float, too.
        tree = (ids > 0) & (ids < 2.0**53)
        if self.no_tree is not None:
            tree &= ids != self.no_tree
        if ids.ndim != 1 or bool((tree & (ids != ids.round())).any()):
            raise UserError(f"The field {self.field!r} does not hold whole numbers: set segmentation.field.")
        return torch.where(tree, ids, -1).long()


@dataclass(frozen=True)
class SingleTree:
    """Take all that is not ground as one tree."""

    def __call__(self, plot: Plot) -> Tensor:
        return -plot.ground.mask.long()
