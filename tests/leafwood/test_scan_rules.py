import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from forestseg.cloud import PointCloud
from forestseg.errors import UserError, collect_warnings
from forestseg.leafwood.scan_rules import ScanRules
from forestseg.simulate import Scanner, grow_plot, scan

BRIGHT, DARK = 230.0, 100.0


def cloud_of(xyz, scanners=((0.0, 0.0, 0.0),), **fields):
    fields = {name: torch.as_tensor(values, device=xyz.device) for name, values in fields.items()}
    return PointCloud(xyz, fields=fields, scanners=None if scanners is None else xyz.new_tensor(scanners))


def image_cloud(bright, steps_deg=(0.1, 0.1), start_deg=178.7, gridded=False):
    """One return for each pixel of a (rows, columns) image, at ranges that jump about."""
    row, column = (index.flatten() for index in torch.from_numpy(np.indices(bright.shape)))
    azimuth, elevation = (start_deg + column * steps_deg[0]).deg2rad(), (20 + row * steps_deg[1]).deg2rad()
    beam = torch.stack([azimuth.cos() * elevation.cos(), azimuth.sin() * elevation.cos(), elevation.sin()], 1)
    xyz = beam * (5 + 10 * torch.rand(len(beam), 1, generator=torch.Generator().manual_seed(0)))
    grid = {"scan_row": row, "scan_column": column} if gridded else {}
    return cloud_of(xyz, intensity=np.where(bright, BRIGHT, DARK).ravel(), **grid)


@pytest.mark.parametrize("sign", [1, -1])
def test_each_path_of_the_published_tree_whichever_way_the_normals_point(device, sign):
    # intensity, cos θ, Nz, not leaf
    cases = [(200, 0.1, -0.9, 1), (150, 1, 0, 0), (151, 1, 0, 1), (199, 0.19, 0, 0), (199, 0.21, 0, 1)]
    cases += [(175, 0.5, -0.21, 0), (175, 0.5, -0.19, 1), (175, 0.5, 0.8, 1)]
    intensity, cos, nz, expected = torch.tensor(cases, device=device).T
    normal = sign * torch.stack([-cos, (1 - cos**2 - nz**2).sqrt(), nz])
    xyz = torch.tensor([[5.0, 0, 0]], device=device).repeat(len(cases), 1)
    cloud = cloud_of(xyz, intensity=intensity, normal_x=normal[0], normal_y=normal[1], normal_z=normal[2])
    assert ScanRules(clean_up=False)(cloud).tolist() == expected.tolist()


def test_estimated_normals_face_each_points_own_scanner():
    patch = torch.cartesian_prod(torch.arange(8) * 0.02, torch.arange(8) * 0.02, torch.tensor([3.0]))
    intensity, scan_id = torch.linspace(160, 190, 128), torch.arange(128) // 64
    cloud = cloud_of(patch.repeat(2, 1), [(0, 0, 1), (0, 0, 6)], intensity=intensity, scan_id=scan_id)
    assert ScanRules(clean_up=False)(cloud).tolist() == [0] * 64 + [1] * 64


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([(0.1, 0.1), (0.05, 0.12), (0.3, 0.1)]))
def test_the_clean_up_is_a_3_by_3_filter_on_a_given_or_a_rebuilt_image(seed, gridded, steps):
    bright = np.random.default_rng(seed).random((30, 40)) < 0.12
    expected = bright & (ndimage.convolve(bright.astype(int), np.ones((3, 3)), mode="constant") > 1)
    cloud = image_cloud(bright, steps, gridded=gridded)
    order = torch.randperm(len(cloud), generator=torch.Generator().manual_seed(seed))
    rules, shuffled = ScanRules(), cloud.select(order)
    with torch.device("meta"):
        wood = rules(shuffled)
    assert wood.bool().tolist() == expected.ravel()[order].tolist()


def test_pixels_of_another_scan_and_returns_of_the_same_pulse_are_no_company():
    xyz = torch.tensor([[5.0, 0, 0]]).repeat(5, 1)
    fields = {"scan_row": [0, 0, 9, 1, 9], "scan_column": [0] * 5, "scan_id": [0, 0, 0, 1, 1]}
    cloud = cloud_of(xyz, [(0, 0, 0)] * 2, intensity=[BRIGHT, BRIGHT, DARK, BRIGHT, DARK], **fields)
    assert ScanRules(clean_up=False)(cloud).sum() == 3
    assert ScanRules()(cloud).sum() == 0


def test_a_simulated_scan_is_labelled_alike_without_its_rows_and_columns():
    cloud = scan(grow_plot("broadleaf", size=8, trees=2), Scanner(4, 0.5, step_deg=0.5, heading_deg=33)).cloud
    bare = replace(cloud, fields={"intensity": cloud.fields["intensity"]})
    wood, plant = ScanRules()(cloud), cloud.fields["ref_ground"] == 0
    cleaned = wood != ScanRules(clean_up=False)(cloud)
    assert cleaned.sum() > 50
    assert (ScanRules()(bare) != wood).sum() < 0.05 * cleaned.sum()
    right = wood == cloud.fields["ref_wood"]
    assert min(right[plant & (cloud.fields["ref_wood"] == kind)].float().mean() for kind in (0, 1)) > 0.6


@pytest.mark.parametrize("low, high", [(0, 1), (0, 65535), (-2048, 2047)])
def test_a_declared_intensity_scale_is_mapped_and_an_undeclared_one_refused(low, high):
    intensity = low + torch.tensor([0, 150, 151, 199, 200, 255]) / 255 * (high - low)
    # Seen edge on, so that only what is bright enough is not leaf.
    normal = {"normal_x": [0.0] * 6, "normal_y": [1.0] * 6, "normal_z": [0.0] * 6}
    cloud = cloud_of(torch.tensor([[5.0, 0, 0]]).repeat(6, 1), intensity=intensity, **normal)
    assert ScanRules(clean_up=False)(replace(cloud, intensity_range=(low, high))).tolist() == [
        0,
        0,
        0,
        0,
        1,
        1,
    ]
    with pytest.raises(UserError, match=rf"read\.intensity_range=\[{low},{high}\]"):
        ScanRules()(cloud)


@pytest.mark.parametrize(
    "scanners, fields, mend",
    [
        ([(0, 0, 0)], {}, "has none.*read.columns"),
        ([(0, 0, 0)], {"intensity": [0, 0]}, "0 everywhere"),
        ([(0, 0, 0)], {"intensity": [9, math.nan]}, "some points have none"),
        (None, {"intensity": [9, 200]}, "read.scanner"),
        ([(0, 0, 0)], {"intensity": [9, 200], "scan_id": [0, 1]}, "read.scanner"),
        ([(0, 0, 0)] * 2, {"intensity": [9, 200]}, "scan_id"),
        ([(0, 0, 0)] * 2, {"intensity": [0.9, 200], "scan_id": [0, 1]}, "one scale"),
    ],
)
def test_what_is_missing_is_named_with_its_mend(scanners, fields, mend):
    with pytest.raises(UserError, match=mend):
        ScanRules()(cloud_of(torch.ones(2, 3), scanners, **fields))


def test_a_scale_that_makes_everything_leaf_and_a_clean_up_that_takes_the_wood_are_warned_about():
    cloud = image_cloud(np.indices((70, 70)).prod(0) % 2 == 1)
    with collect_warnings() as warnings:
        ScanRules()(replace(cloud, intensity_range=(0, 65535)))
        ScanRules()(cloud)
    assert "100% of the points leaf" in warnings[0] and "leafwood.clean_up=false" in warnings[1]


def test_no_points_work_and_crossed_thresholds_are_refused():
    assert len(ScanRules()(PointCloud(torch.zeros(0, 3)))) == 0
    with pytest.raises(UserError, match="in that order"):
        ScanRules(leaf_intensity=210)
