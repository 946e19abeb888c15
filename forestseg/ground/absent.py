"""`ground=none`: a cloud whose ground was removed or never scanned."""

from dataclasses import dataclass

import torch
from torch.nn.functional import max_pool2d

from forestseg.cloud import PointCloud
from forestseg.errors import require_positive
from forestseg.ground.surface import lowest_points
from forestseg.ops.grids.filters import erode, inpaint
from forestseg.scene import Ground


@dataclass(frozen=True)
class NoGround:
    """Call no point ground, and measure heights from a surface through the feet of the stems.

    A foot is the lowest point of a cell when nothing around lies further below it than a hillside would.

    Attributes:
        cell: edge of the grid's cells.
        slope: the steepest hillside, as rise over run.
        window: how far around to look.
    """

    cell: float = 0.5
    slope: float = 0.5
    window: float = 15.0

    def __post_init__(self) -> None:
        require_positive("ground", **vars(self))

    def __call__(self, cloud: PointCloud) -> Ground:
        lows = lowest_points(cloud.xyz, self.cell)
        z = lows.xyz[:, 2]
        cone = lows.image(z).nan_to_num(torch.inf)
        for _ in range(round(self.window / self.cell)):
            cone = torch.minimum(cone, erode(cone, 1) + self.slope * self.cell)
        # Two cells of a stem's foot differ little; the lowest within a metre speaks for the stem.
        nearby = erode(cone, max(round(1 / self.cell), 1))
        feet = z <= nearby.view(-1)[lows.cell]
        # A membrane held at single cells has cusps there, and would pass above or below the stems themselves.
        level = -max_pool2d(-lows.image(z, feet).nan_to_num(torch.inf)[None], 3, 1, 1)[0]
        terrain = lows.grid.with_values(inpaint(level.masked_fill_(level.isinf(), torch.nan)).nan_to_num(0.0))
        return Ground(z.new_zeros(len(cloud), dtype=torch.bool), terrain, found=False)
