import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from forestseg.ops import segment as ops
from forestseg.ops.graphs.agglomerate import agglomerate
from forestseg.ops.spatial.spacing import point_spacing


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(-3, 3)), max_size=30))
def test_reductions_match_a_loop_over_segments(rows):
    segment = torch.tensor([row[0] for row in rows], dtype=torch.int64)
    values = torch.tensor([row[1] for row in rows], dtype=torch.float32)
    groups = [[value for owner, value in rows if owner == number] for number in range(5)]
    assert ops.segment_count(segment, 5).tolist() == [len(group) for group in groups]
    assert ops.segment_mean(values, segment, 5).tolist() == pytest.approx([np.mean(g or 0) for g in groups])
    assert ops.segment_max(values, segment, 5, empty=9).tolist() == [max(g, default=9) for g in groups]
    assert ops.segment_any(values > 0, segment, 5).tolist() == [max(g, default=0) > 0 for g in groups]
    first = [rows.index((number, min(g))) if g else -1 for number, g in enumerate(groups)]
    assert ops.segment_argmin(values, segment, 5).tolist() == first
    lower = [np.quantile(g, 0.3, method="lower") if g else 9 for g in groups]
    assert ops.segment_quantile(values, segment, 5, 0.3).nan_to_num(9).tolist() == lower


def test_clumps_part_at_the_weak_tie_and_between_groups(on_backend):
    source, target = torch.arange(8), torch.arange(1, 9)
    strength = torch.tensor([5.0, 5.0, 0.1, 5.0, 5.0, 5.0, 5.0, 5.0])
    group = torch.tensor([0, 0, 0, 0, 0, 0, 1, 1, 1])
    clumps = on_backend(agglomerate, source, target, strength, group, [1, 2])
    assert clumps.member.tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    assert clumps.strength.tolist() == pytest.approx([0.1, 5.0])


@given(st.permutations(range(7)))
def test_a_ring_of_equal_ties_merges_without_losing_a_node(order):
    ring = torch.tensor(order)
    clumps = agglomerate(ring, ring.roll(1), torch.ones(7), torch.zeros(7, dtype=torch.int64), [7] * 3)
    assert clumps.size.tolist() == [7]


@pytest.mark.parametrize("side", [20, 400])
def test_spacing_is_a_lattices_step_despite_duplicates_and_strays(side):
    lattice = torch.cartesian_prod(torch.arange(side), torch.arange(side), torch.arange(1)) * 0.03
    assert point_spacing(torch.cat([lattice, lattice, torch.full((1, 3), 900.0)])) == pytest.approx(
        0.03, rel=1e-3
    )
