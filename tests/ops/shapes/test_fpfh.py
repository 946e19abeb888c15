import numpy as np
import pytest
import torch

from forestseg.ops.shapes.fpfh import fpfh
from forestseg.ops.spatial.neighbours import knn


def describe(xyz, normals, k, **search):
    return fpfh(xyz, normals, knn(xyz, k, **search))


def scattered(count):
    random = torch.Generator().manual_seed(0)
    xyz = torch.rand(count, 3, generator=random)
    return xyz, torch.nn.functional.normalize(torch.randn(count, 3, generator=random))


@pytest.mark.parametrize("radius", [None, 0.12])
def test_histograms_are_open3ds(on_backend, radius):
    open3d = pytest.importorskip("open3d")
    xyz, normals = scattered(600)
    if radius:  # without a radius, a duplicate could tie for the last neighbour
        xyz[:5], normals[:5] = xyz[5:10], normals[5:10]
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(xyz.double().numpy()))
    cloud.normals = open3d.utility.Vector3dVector(normals.double().numpy())
    geometry = open3d.geometry
    search = geometry.KDTreeSearchParamHybrid(radius, 20) if radius else geometry.KDTreeSearchParamKNN(20)
    expected = open3d.pipelines.registration.compute_fpfh_feature(cloud, search).data.T
    np.testing.assert_allclose(
        on_backend(describe, xyz, normals, 20, max_distance=radius), expected, atol=1e-3
    )


def test_a_plane_fills_only_the_middle_bins(on_backend):
    xyz = scattered(200)[0] * torch.tensor([1, 1, 0])
    expected = torch.zeros(200, 33)
    expected[:, 5::11] = 200
    torch.testing.assert_close(
        on_backend(describe, xyz, torch.tensor([0.0, 0, 1]).repeat(200, 1), 10), expected
    )


def test_turning_and_moving_the_cloud_changes_nothing():
    xyz, normals = (part.double() for part in scattered(300))
    turn = torch.linalg.matrix_exp(torch.tensor([[0, 1, 2], [-1, 0, 3], [-2, -3, 0]]).double())
    torch.testing.assert_close(describe(xyz @ turn + 9, normals @ turn, 15), describe(xyz, normals, 15))


@pytest.mark.parametrize("count", [0, 1])
def test_points_without_neighbours_get_zeros(on_backend, count):
    assert torch.equal(on_backend(describe, *scattered(count), 5), torch.zeros(count, 33))
