import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from forestseg.ops.graphs.watershed import watershed

EIGHT = np.ones((3, 3))


def prominent_peaks(image, min_drop):
    """By flooding: the cells that top everything they can reach without going down more than `min_drop`."""
    peaks = set()
    for cell in zip(*np.nonzero(~np.isnan(image)), strict=True):
        islands, _ = ndimage.label(image >= image[cell] - min_drop, EIGHT)
        if image[cell] == image[islands == islands[cell]].max():
            peaks.add(int(np.ravel_multi_index(cell, image.shape)))
    return peaks


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(1, 12), st.integers(1, 12), st.sampled_from([0.0, 0.1, 0.3, 2.0]))
def test_basins_are_connected_and_their_peaks_are_those_that_flooding_finds(seed, height, width, min_drop):
    random = np.random.default_rng(seed)
    image = np.where(random.random((height, width)) < 0.2, np.nan, random.random((height, width)))
    basins = watershed(torch.from_numpy(image), min_drop).numpy()
    assert ((basins < 0) == np.isnan(image)).all()
    assert set(basins[basins >= 0].tolist()) == prominent_peaks(image, min_drop)
    for peak in np.unique(basins[basins >= 0]):
        assert ndimage.label(basins == peak, EIGHT)[1] == 1
        assert image[basins == peak].max() == image.flat[peak]


def test_two_cones_part_in_the_valley_between_them():
    x, y = torch.meshgrid(torch.arange(40.0), torch.arange(15.0), indexing="xy")
    left, right = 20 - torch.hypot(x - 8, y - 7), 15.5 - torch.hypot(x - 30, y - 7)
    with torch.device("meta"):
        basins = watershed(torch.maximum(left, right))
    assert (basins[left > right + 1.5] == 7 * 40 + 8).all()
    assert (basins[right > left + 1.5] == 7 * 40 + 30).all()


@pytest.mark.parametrize(("value", "expected"), [(1.0, [29]), (torch.nan, [-1])])
def test_a_plateau_is_one_basin_and_an_empty_image_has_none(value, expected):
    assert watershed(torch.full((5, 6), value)).unique().tolist() == expected
