import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from forestseg.errors import UserError
from forestseg.ops.grids import filters
from forestseg.ops.grids.raster import Raster, rasterize


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (17, 12)])
@pytest.mark.parametrize("radius", [0, 1, 3, 20])
def test_morphology_matches_scipy_with_a_disk(on_backend, shape, radius):
    values = torch.rand(shape, generator=torch.Generator().manual_seed(radius))
    disk = np.hypot(*np.mgrid[-radius : radius + 1, -radius : radius + 1]) <= radius

    def dilate(image):
        return ndimage.maximum_filter(image, footprint=disk, mode="constant", cval=-np.inf)

    def erode(image):
        return ndimage.minimum_filter(image, footprint=disk, mode="constant", cval=np.inf)

    image = values.numpy()
    assert np.array_equal(on_backend(filters.opening, values, radius), dilate(erode(image)))
    assert np.array_equal(on_backend(filters.closing, values, radius), erode(dilate(image)))


def test_inpainting_restores_a_harmonic_surface_and_keeps_known_cells(on_backend):
    y, x = torch.meshgrid(torch.arange(-30, 31) / 30, torch.arange(-25, 25) / 30, indexing="ij")
    saddle = x * x - y * y + 0.5 * x
    hole = (x - 0.1) ** 2 + y**2 < 0.5**2
    filled = on_backend(filters.inpaint, saddle.masked_fill(hole, torch.nan))
    assert torch.equal(filled[~hole], saddle[~hole])
    assert (filled - saddle).abs().max() < 0.01


def test_inpainting_spreads_a_lone_value_and_invents_none():
    values = torch.full((5, 8), torch.nan)
    assert filters.inpaint(values).isnan().all()
    values[4, 0] = 3.0
    assert torch.allclose(filters.inpaint(values), torch.tensor(3.0))


def test_window_median_skips_gaps(on_backend):
    nan = torch.nan
    values = torch.tensor([[1.0, 9.0, 2.0, nan, nan, nan]])
    assert on_backend(filters.window_median, values, 1).nan_to_num(-1).tolist() == [[1, 2, 2, 2, -1, -1]]


def test_sampling_matches_scipy(device):
    draws = torch.Generator().manual_seed(0)
    raster = Raster(torch.rand(6, 9, generator=draws).to(device), 0.5, -3, 2)
    xy = torch.rand(200, 2, generator=draws) * torch.tensor([4.0, 2.5]) + torch.tensor([-1.25, 1.25])
    axes = (np.arange(6) + 2.5) * 0.5, (np.arange(9) - 2.5) * 0.5
    expected = RegularGridInterpolator(axes, raster.values.cpu().numpy())(xy.numpy()[:, ::-1])
    assert np.allclose(raster.sample(xy.to(device)).cpu(), expected, atol=1e-5)


def test_rasterize_puts_points_in_their_cells():
    xy = torch.tensor([[-0.1, 0.1], [-0.9, 0.9], [1.5, 1.5]])
    raster = rasterize(xy, torch.tensor([1.0, 2.0, 3.0]), 1.0, "amax")
    assert (raster.column, raster.row) == (-1, 0)
    assert raster.values.nan_to_num(0).tolist() == [[2, 0, 0], [0, 0, 3]]


def test_a_grid_too_large_for_memory_is_refused():
    with pytest.raises(UserError, match="too much for a grid"):
        Raster.covering(torch.tensor([[0.0, 0.0], [1e5, 1e5]]), 0.5)
