import numpy as np
import pytest
import torch
from scipy import ndimage

from forestseg.ops.grids.blur import gaussian_blur


def scipy_blur(image, sigma):
    return ndimage.gaussian_filter(image.numpy(), sigma, mode="constant", radius=int(3 * sigma))


@pytest.mark.parametrize(("shape", "sigma"), [((20, 31), 1.5), ((1, 1), 2.5), ((3, 40), 0.7)])
def test_one_width_agrees_with_scipy(shape, sigma):
    image = torch.rand(shape, generator=torch.Generator().manual_seed(0))
    np.testing.assert_allclose(gaussian_blur(image, sigma), scipy_blur(image, sigma), atol=1e-6)


def test_each_region_is_smoothed_by_its_own_width():
    image = torch.rand(30, 60, generator=torch.Generator().manual_seed(0))
    blurred = gaussian_blur(image, torch.tensor([0.7, 2.5]).repeat_interleave(30).expand(30, 60))
    np.testing.assert_allclose(blurred[:, :30], scipy_blur(image, 0.7)[:, :30], atol=1e-6)
    np.testing.assert_allclose(blurred[:, 30:], scipy_blur(image, 2.5)[:, 30:], atol=1e-6)
