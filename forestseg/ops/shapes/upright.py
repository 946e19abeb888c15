"""How much the points around each point look like an upright surface or line."""

from torch import Tensor

from forestseg.ops.shapes.pca import local_pca
from forestseg.ops.spatial.neighbours import knn


def uprightness(xyz: Tensor, k: int = 16, batch: Tensor | None = None, query: Tensor | None = None) -> Tensor:
    """(N,) from 0 to 1: high on upright sheets and lines, low in scattered points and on level shapes.

    With (Q, 3) `query` points, which go without `batch`, the (Q,) values around those.
    """
    shape = local_pca(xyz, knn(xyz, k, query, batch).index)
    level_normal = 1 - shape.vectors[:, 2, 2].square()
    tall = (shape.values * shape.vectors[..., 2].square()).sum(1) / shape.values[:, 0]
    thin = 1 - shape.values[:, 2] / shape.values[:, 0]
    return (level_normal * thin * (1.5 * tall).clamp(max=1)).nan_to_num(0.0).clamp_(0, 1)
