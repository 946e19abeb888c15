"""`kinds=given`: the kinds as the input's own classes mark them."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.errors import UserError
from forestseg.scene import BUILT, CROWN, LOG, STEM, UNDERGROWTH, Plot


@dataclass(frozen=True)
class GivenKinds:
    """The values of `field` that stand for each kind. Any other point off the ground may be in a tree."""

    field: str = "classification"
    stem: Sequence[int] = ()
    undergrowth: Sequence[int] = (3,)
    log: Sequence[int] = ()
    built: Sequence[int] = (6, 13, 14, 15, 16, 17)

    def check_input(self, cloud: PointCloud) -> None:
        if self.field not in cloud.fields:
            raise UserError(
                f"kinds=given needs the field {self.field!r}, but the cloud has "
                f"{', '.join(cloud.fields) or 'none'}: set kinds.field, or choose another method."
            )

    def __call__(self, plot: Plot) -> Tensor:
        self.check_input(plot.cloud)
        codes = plot.cloud.fields[self.field].double()
        kind = (~plot.ground.mask).to(torch.uint8) * CROWN
        for value, own in {
            STEM: self.stem,
            UNDERGROWTH: self.undergrowth,
            LOG: self.log,
            BUILT: self.built,
        }.items():
            kind.masked_fill_(torch.isin(codes, codes.new_tensor(list(own))), value)
        return kind
