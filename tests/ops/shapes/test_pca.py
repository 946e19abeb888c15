import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from forestseg.ops.shapes.pca import eigh3, estimate_normals, local_pca, segment_pca


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


@given(
    st.lists(st.sampled_from([0, 1e-7, 1e-3, 1, 1 + 1e-6, 1.001, 2, -1]), min_size=3, max_size=3),
    st.sampled_from([1e-20, 1, 1e15]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_eigh3_recovers_known_spectra_equal_values_included(device, spectrum, scale, dtype):
    spectrum = torch.tensor(sorted(spectrum, reverse=True), dtype=torch.float64)
    turns = torch.cat(
        [torch.linalg.qr(normal(200, 3, 3).double()).Q, torch.eye(3)[None], torch.eye(3).flip(0)[None]]
    )
    matrices = turns * spectrum @ turns.mT

    values, vectors = (part.cpu().double() for part in eigh3((matrices * scale).to(device, dtype)))

    error = 20 * torch.finfo(dtype).eps * max(spectrum.abs().max(), 1e-9)
    assert (values / scale - spectrum).abs().max() <= error
    assert (vectors.mT * (values / scale)[:, None] @ vectors - matrices).abs().max() <= error
    assert (vectors @ vectors.mT - torch.eye(3)).abs().max() <= 20 * torch.finfo(dtype).eps
    assert (values.diff() <= 0).all() and (vectors[:, :, 2] >= 0).all()


def test_padded_rows_and_segments_agree_with_numpy(on_backend):
    xyz = normal(60, 3) * torch.tensor([1, 0.3, 0.05]) + 200
    groups = [range(0, 30), range(30, 58), range(0), range(58, 59), range(59, 60)]
    index = torch.tensor([[*group] + [-1] * (30 - len(group)) for group in groups])
    segment = torch.tensor([number for number, group in enumerate(groups) for _ in group])
    for pca in (on_backend(local_pca, xyz, index), on_backend(segment_pca, xyz, segment, 5)):
        for row in (0, 1):
            points = xyz[groups[row]].double().numpy()
            values, vectors = np.linalg.eigh(np.cov(points.T, bias=True))
            np.testing.assert_allclose(pca.values[row], values[::-1], rtol=1e-3)
            np.testing.assert_allclose(abs(pca.vectors[row].numpy() @ vectors), np.eye(3)[::-1], atol=1e-3)
            np.testing.assert_allclose(pca.mean[row], points.mean(0), rtol=1e-6)
        assert not pca.values[2:].any() and not pca.mean[2].any()
        assert pca.vectors.isfinite().all()


def test_normals_of_a_sphere_point_to_a_viewpoint_at_its_centre(on_backend):
    outward = torch.nn.functional.normalize(normal(2000, 3))
    normals = on_backend(estimate_normals, outward * 2 + 50, 12, viewpoint=torch.full((3,), 50.0))
    assert (normals * outward).sum(1).max() < -0.99


def test_normals_of_crossing_planes_stay_within_their_batch_and_face_up(on_backend):
    planes = torch.tensor([[0.6, 0, 0.8], [0, -0.8, 0.6]])
    batch = torch.arange(400) % 2
    xyz = normal(400, 3)
    xyz -= (xyz * planes[batch]).sum(1, keepdim=True) * planes[batch]
    torch.testing.assert_close(on_backend(estimate_normals, xyz, 10, batch), planes[batch], atol=1e-4, rtol=0)


def test_normals_are_open3ds():
    open3d = pytest.importorskip("open3d")
    xyz = normal(1000, 3) * torch.tensor([1, 1, 0.05])
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(xyz.double().numpy()))
    cloud.estimate_normals(open3d.geometry.KDTreeSearchParamKNN(30))
    assert abs((estimate_normals(xyz, 30).numpy() * np.asarray(cloud.normals)).sum(1)).min() > 0.9999


def test_no_points_have_no_normals(on_backend):
    assert on_backend(estimate_normals, torch.empty(0, 3), 5).shape == (0, 3)
