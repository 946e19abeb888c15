import math

import pytest
import torch
from scipy.spatial.transform import Rotation

from forestseg.stand.rays.lost_beams import without_return
from forestseg.stand.rays.scan_grid import fit_scan_grid, in_sample


def beams(turn_deg, rise_deg, tilt_deg, drift):
    """Unit beams from 40° down to 60° up. With `drift`, each line starts at a phase of its own."""
    random = torch.Generator().manual_seed(0)
    azimuth, elevation = torch.meshgrid(
        torch.arange(0, 360, turn_deg), torch.arange(-40, 60, rise_deg), indexing="ij"
    )
    elevation = (elevation + drift * rise_deg * torch.rand(len(azimuth), 1, generator=random)).deg2rad()
    azimuth = azimuth.deg2rad()
    local = torch.stack(
        [azimuth.cos() * elevation.cos(), azimuth.sin() * elevation.cos(), elevation.sin()], 2
    )
    pose = Rotation.from_euler("zxz", [17, tilt_deg, 100], degrees=True).as_matrix()
    return local.view(-1, 3) @ torch.from_numpy(pose).float().T, torch.from_numpy(pose[:, 2]).float()


@pytest.mark.parametrize(
    ("turn_deg", "rise_deg", "tilt_deg", "drift", "block"),
    [(0.6, 0.6, 0, 0, 1), (2.0, 0.15, 2, 1, 1), (0.4, 0.8, 90, 0, 1), (0.5, 0.5, 5, 0, 2)],
)
def test_the_beams_without_a_return_are_found_again(turn_deg, rise_deg, tilt_deg, drift, block):
    sent, axis = beams(turn_deg, rise_deg, tilt_deg, drift)
    random = torch.rand(len(sent), 2, generator=torch.Generator().manual_seed(1))
    gone = (sent[:, 0] > 0.5) & (random[:, 0] < 0.6)
    offsets = (sent * (4 + 8 * random[:, 1:]))[~gone].round(decimals=3)

    grid = fit_scan_grid(offsets[in_sample(offsets, len(offsets))])._replace(block=block)
    assert grid.columns == 360 / turn_deg
    assert math.degrees(grid.rise) == pytest.approx(rise_deg, rel=0.003)
    assert float(torch.linalg.cross(torch.tensor(grid[:3]), axis).norm()) < math.radians(0.05)

    image = torch.bincount(grid.pixels(offsets), minlength=math.prod(grid.shape)).view(grid.shape).float()
    missing = without_return(image, grid)[0].nan_to_num().view(-1)
    assert float(missing.sum()) == pytest.approx(int(gone.sum()), rel=0.03)
    mean = missing @ grid.directions(torch.arange(len(missing))) / missing.sum()
    torch.testing.assert_close(mean, sent[gone].mean(0), atol=0.03, rtol=0)


def test_a_few_returns_or_copies_of_one_give_no_grid():
    assert fit_scan_grid(torch.eye(3)) is None
    assert fit_scan_grid(torch.ones(100, 3)) is None
