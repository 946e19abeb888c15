import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.sparse.csgraph import connected_components as scipy_components

from forestseg.errors import UserError
from forestseg.ops.graphs.components import connected_components, euclidean_clusters, voxel_components
from forestseg.ops.spatial.voxels import voxelize_cells


def by_first_member(labels):
    numbers = {}
    return [numbers.setdefault(label, len(numbers)) for label in labels]


@given(st.lists(st.tuples(st.integers(0, 19), st.integers(-1, 19)), max_size=25))
def test_components_are_those_of_merging_sets(on_backend, edges):
    label = list(range(20))
    for a, b in edges:
        label = [label[a] if b >= 0 and old == label[b] else old for old in label]
    source, target = torch.tensor(edges, dtype=torch.int64).view(-1, 2).T
    assert on_backend(connected_components, source, target, 20).tolist() == by_first_member(label)


def test_a_long_shuffled_chain_is_one_component(on_backend):
    chain = torch.randperm(5000, generator=torch.Generator().manual_seed(0))
    assert not on_backend(connected_components, chain[1:], chain[:-1], 5000).any()


@pytest.mark.parametrize(("connectivity", "rank"), [(6, 1), (18, 2), (26, 3)])
def test_voxel_components_are_scipys(on_backend, connectivity, rank):
    grid = torch.rand(12, 12, 12, generator=torch.Generator().manual_seed(0)) < 0.12
    expected = ndimage.label(grid.numpy(), ndimage.generate_binary_structure(3, rank))[0][grid.numpy()]
    found = on_backend(lambda cells: voxel_components(voxelize_cells(cells), connectivity), grid.nonzero())
    assert found.tolist() == by_first_member(expected)


@settings(max_examples=15)
@given(
    st.integers(1, 400), st.floats(0.02, 0.3), st.integers(1, 3), st.sampled_from([2, 3]), st.integers(0, 99)
)
def test_clusters_are_the_components_of_all_close_pairs(
    on_backend, count, distance, batches, dimensions, seed
):
    random = torch.Generator().manual_seed(seed)
    xyz = torch.rand(count // 4 + 1, dimensions, generator=random).repeat(4, 1)
    xyz += torch.rand(xyz.shape, generator=random) * distance / 2 - 0.5
    batch = torch.randint(batches, (len(xyz),), generator=random)
    close = ((xyz[:, None] - xyz).norm(dim=2) <= distance) & (batch[:, None] == batch)
    expected = by_first_member(scipy_components(close.numpy(), directed=False)[1])
    assert on_backend(euclidean_clusters, xyz, distance, batch).tolist() == expected


@pytest.mark.parametrize(("gap", "clusters"), [(0.995, 1), (1.005, 2)])
def test_dense_sheets_join_only_within_a_large_distance(on_backend, gap, clusters):
    """Some 10^8 pairs lie within the distance."""
    sheet = torch.cartesian_prod(torch.arange(100.0), torch.arange(100.0)) * 0.01
    sheet = sheet @ torch.tensor([[0.8, 0, 0.6], [0, 1, 0]])
    xyz = torch.cat([sheet, sheet + gap * torch.tensor([-0.6, 0, 0.8])])
    assert on_backend(euclidean_clusters, xyz, 1.0).max() + 1 == clusters


def test_empty_input_has_no_components(on_backend):
    assert len(on_backend(euclidean_clusters, torch.empty(0, 3), 1.0)) == 0
    assert (
        len(on_backend(lambda cells: voxel_components(voxelize_cells(cells)), torch.empty(0, 3).long())) == 0
    )


def test_bad_settings_are_named():
    with pytest.raises(UserError, match="above 0"):
        euclidean_clusters(torch.zeros(1, 3), 0)
    with pytest.raises(UserError, match="6, 18 or 26"):
        voxel_components(voxelize_cells(torch.zeros(1, 3).long()), 8)
