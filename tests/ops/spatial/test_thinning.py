import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.measure import euler_number
from skimage.morphology import skeletonize

from forestseg.ops.spatial.thinning import OFFSETS, is_simple, thin, window
from forestseg.ops.spatial.voxels import voxelize_cells

CUBE = np.ones((3, 3, 3), bool)
X, Y, Z = np.indices((41, 41, 41)) - 20


def rod(start, end, radius):
    start, axis = np.array(start), np.subtract(end, start)
    offset = np.stack([X, Y, Z], -1) - start
    along = (offset @ axis / (axis @ axis)).clip(0, 1)
    return np.linalg.norm(offset - along[..., None] * axis, axis=-1) <= radius


def ring(x, y, z, radius=10):
    return np.hypot(np.hypot(x, y) - radius, z) <= 2.5


# Each with its components, loops and cavities.
SHAPES = {
    "rod": (rod((-12, -7, -15), (9, 11, 14), 3), (1, 0, 0)),
    "fork": (rod((0, 0, -16), (0, 0, 16), 3) | rod((0, 0, 0), (14, 3, 12), 2), (1, 0, 0)),
    "ring": (ring(X, Y, Z), (1, 1, 0)),
    "eight": (ring(X - 8, Y, Z, 8) | ring(X + 8, Y, Z, 8), (1, 2, 0)),
    "chain": (ring(X - 5, Y, Z) | ring(X + 5, Z, Y), (2, 2, 0)),
    "pipe": ((np.abs(np.hypot(X, Y) - 7) < 1.2) & (np.abs(Z) < 15), (1, 1, 0)),
    "shell": (np.abs(np.sqrt(X**2 + Y**2 + Z**2) - 10) < 2, (1, 0, 1)),
}


def topology(image):
    """Components, loops and cavities, from SciPy and scikit-image."""
    image = np.pad(image, 1)
    components, cavities = ndimage.label(image, CUBE)[1], ndimage.label(~image)[1] - 1
    return components, components + cavities - euler_number(image, connectivity=3), cavities


def thinned(image, device="cpu"):
    voxels = voxelize_cells(torch.tensor(np.argwhere(image), device=device))
    result = np.zeros_like(image)
    result[tuple(voxels.cells[thin(voxels)].cpu().numpy().T)] = True
    return result


def neighbours(image):
    return (ndimage.convolve(image.astype(int), CUBE.astype(int), mode="constant") - 1)[image]


@pytest.mark.parametrize("name", SHAPES)
def test_components_and_loops_survive_as_in_lee_thinning(name, device):
    image, expected = SHAPES[name]
    ours, lee = thinned(image, device), skeletonize(image, method="lee") > 0
    assert topology(image) == topology(ours) == topology(lee) == expected
    assert ours.sum() <= 1.3 * lee.sum()


@given(st.integers(0, 10_000), st.floats(0.1, 0.9))
def test_random_voxels_keep_their_topology_and_thin_no_further(seed, share):
    image = np.random.default_rng(seed).random((9, 8, 10)) < share
    skeleton = thinned(image)
    assert topology(skeleton) == topology(image)
    assert (thinned(skeleton) == skeleton).all()


def test_a_voxel_is_simple_when_it_has_one_object_and_one_background_beside_it():
    """Bertrand and Malandain's test, which counts components where ours counts faces."""
    rng = np.random.default_rng(0)
    windows = rng.random((3000, 3, 3, 3)) < rng.uniform(0.05, 0.95, (3000, 1, 1, 1))
    windows[:, 1, 1, 1] = False
    distance = np.abs(OFFSETS).sum(1).reshape(3, 3, 3)
    expected = []
    for cells in windows:
        background = ndimage.label(~cells & (distance > 0) & (distance < 3))[0][distance == 1]
        expected.append(ndimage.label(cells, CUBE)[1] == 1 and len(set(background) - {0}) == 1)
    codes = torch.tensor(windows.reshape(-1, 27) @ (1 << np.arange(27)), dtype=torch.int32)
    assert is_simple(codes).tolist() == expected
    assert 500 < sum(expected) < 2500


@pytest.mark.parametrize("width", [2, 3, 4, 7])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_bar_thins_to_its_middle_line(width, axis):
    skeleton = np.moveaxis(thinned(np.moveaxis(np.ones((30, width, width), bool), 0, axis)), axis, 0)
    cells = np.argwhere(skeleton)
    assert len(cells) >= 30 - 2 * width - 1  # each end retreats by about the width
    assert np.abs(cells[width:-width, 1:] - (width - 1) / 2).max() <= 0.5
    assert sorted(neighbours(skeleton))[:3] == [1, 1, 2]


def test_a_fork_keeps_its_three_tips():
    assert (neighbours(thinned(SHAPES["fork"][0])) == 1).sum() == 3


def test_overlapping_batches_thin_as_they_do_alone():
    images = [SHAPES["ring"][0], SHAPES["fork"][0]]
    cells = [torch.tensor(np.argwhere(image)) for image in images]
    batch = torch.cat([torch.full((len(part),), 2 * place) for place, part in enumerate(cells)])
    voxels = voxelize_cells(torch.cat(cells), batch=batch)
    skeleton = thin(voxels)
    for place, image in enumerate(images):
        assert (
            voxels.cells[skeleton & (voxels.batch == 2 * place)].tolist()
            == np.argwhere(thinned(image)).tolist()
        )


def test_no_voxels_and_one_voxel():
    assert thin(voxelize_cells(torch.zeros(0, 3, dtype=torch.int64))).tolist() == []
    assert thin(voxelize_cells(torch.zeros(1, 3, dtype=torch.int64))).tolist() == [True]


def test_the_window_holds_each_neighbour():
    cells = np.argwhere(np.random.default_rng(0).random((6, 6, 6)) < 0.5) - 3
    index = {tuple(cell): place for place, cell in enumerate(cells)}
    expected = [
        [index.get(tuple(cell + step), -1) if any(step) else -1 for step in OFFSETS] for cell in cells
    ]
    assert window(voxelize_cells(torch.tensor(cells))).tolist() == expected
