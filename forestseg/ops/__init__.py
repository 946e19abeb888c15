"""Batched tensor geometry that runs on the device of its input and knows nothing of forests.

The names here are the public ones. Indices are int64, -1 means "none", and lengths are in the input's unit.
"""

from forestseg.moved import alias_now
from forestseg.ops.backend import use_backend
from forestseg.ops.graphs.components import connected_components, euclidean_clusters, voxel_components
from forestseg.ops.graphs.paths import Paths, breadth_first, shortest_paths, subtree_max, subtree_sum
from forestseg.ops.graphs.watershed import watershed
from forestseg.ops.grids.filters import closing, dilate, erode, inpaint, opening
from forestseg.ops.grids.raster import Raster, rasterize
from forestseg.ops.grids.traversal import VoxelGrid, path_lengths
from forestseg.ops.segment import segment_max, segment_mean, segment_min, segment_sum
from forestseg.ops.shapes.fits import Circles, Ellipses, fit_circles, fit_ellipses
from forestseg.ops.shapes.fpfh import fpfh
from forestseg.ops.shapes.pca import Pca, eigh3, estimate_normals, local_pca, segment_pca
from forestseg.ops.spatial.neighbours import Neighbours, Pairs, knn, radius_search
from forestseg.ops.spatial.spacing import point_spacing
from forestseg.ops.spatial.thinning import thin
from forestseg.ops.spatial.voxel_morphology import close_voxels
from forestseg.ops.spatial.voxels import Voxels, voxel_downsample, voxelize

alias_now("forestseg.ops.fpfh", "forestseg.ops.watershed")

__all__ = [
    "Circles",
    "Ellipses",
    "Neighbours",
    "Pairs",
    "Paths",
    "Pca",
    "Raster",
    "VoxelGrid",
    "Voxels",
    "breadth_first",
    "close_voxels",
    "closing",
    "connected_components",
    "dilate",
    "eigh3",
    "erode",
    "estimate_normals",
    "euclidean_clusters",
    "fit_circles",
    "fit_ellipses",
    "fpfh",
    "inpaint",
    "knn",
    "local_pca",
    "opening",
    "path_lengths",
    "point_spacing",
    "radius_search",
    "rasterize",
    "segment_max",
    "segment_mean",
    "segment_min",
    "segment_pca",
    "segment_sum",
    "shortest_paths",
    "subtree_max",
    "subtree_sum",
    "thin",
    "use_backend",
    "voxel_components",
    "voxel_downsample",
    "voxelize",
    "watershed",
]
