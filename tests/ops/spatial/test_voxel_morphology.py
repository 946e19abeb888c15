import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from forestseg.errors import UserError
from forestseg.ops.spatial.voxel_morphology import close_voxels, dilate_voxels
from forestseg.ops.spatial.voxels import voxelize_cells

STRUCTURES = {
    "cube": np.ones((3, 3, 3), bool),
    "horizontal": ndimage.generate_binary_structure(2, 1)[:, :, None],
}
MARGIN = 5


def dense(cells):
    grid = np.zeros((6 + 2 * MARGIN,) * 3, bool)
    grid[tuple((cells + MARGIN).numpy().T)] = True
    return grid


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(0, 80), st.integers(1, 2), st.sampled_from(list(STRUCTURES)))
def test_each_batch_is_dilated_and_closed_as_scipy_does(seed, size, radius, element):
    generator = torch.Generator().manual_seed(seed)
    cells = torch.randint(6, (size, 3), generator=generator)
    batch = torch.randint(2, (size,), generator=generator)
    for ours, theirs in [(dilate_voxels, ndimage.binary_dilation), (close_voxels, ndimage.binary_closing)]:
        result = ours(voxelize_cells(cells, batch=batch), radius, element)
        for part in range(2):
            expected = theirs(dense(cells[batch == part]), STRUCTURES[element], radius)
            assert (dense(result.cells[result.batch == part]) == expected).all()
        assert torch.equal(result.cells[result.inverse], cells)
        assert torch.equal(result.counts, torch.bincount(result.inverse, minlength=len(result)))
        assert torch.equal(result.lookup(cells, batch), result.inverse)


def test_horizontal_closing_fills_a_tube_but_not_the_gap_between_two_floors():
    ring = [(x, y, z) for x in range(3) for y in range(3) for z in (0, 2) if (x, y) != (1, 1)]
    voxels = voxelize_cells(torch.tensor(ring))
    with torch.device("meta"):
        closed = close_voxels(voxels, element="horizontal")
    assert closed.cells[closed.counts == 0].tolist() == [[1, 1, 0], [1, 1, 2]]


@pytest.mark.parametrize(("radius", "element"), [(-1, "cube"), (1.5, "cube"), (1, "ball")])
def test_a_bad_radius_or_element_is_refused(radius, element):
    with pytest.raises(UserError, match="must be"):
        close_voxels(voxelize_cells(torch.zeros(1, 3, dtype=torch.int64)), radius, element)
