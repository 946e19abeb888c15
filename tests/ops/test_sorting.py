import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from forestseg.ops import sorting
from forestseg.ops.backend import use_backend
from forestseg.ops.bounds import bounding_box
from forestseg.ops.segment import segment_quantile


@pytest.mark.parametrize("backend", ["auto", "tensor"])
@pytest.mark.parametrize("bits", [3, 31, 32, 62])
@pytest.mark.parametrize("threads", [1, 2, 5])
def test_keys_of_any_width_sort_stably_on_any_number_of_threads(monkeypatch, backend, bits, threads):
    monkeypatch.setattr(sorting, "_WORTH_A_THREAD", 10)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    keys = np.random.default_rng(bits).integers(1 - 2**bits, 2**bits, 1001)
    with use_backend(backend):
        ordered, order = sorting.sort_keys(torch.tensor(keys), bits)
    assert order.tolist() == keys.argsort(kind="stable").tolist()
    assert ordered.tolist() == sorted(keys)


@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_the_median_of_an_even_count_is_the_lower_and_leaves_its_input_alone(backend):
    values = torch.tensor([4.0, 1.0, 3.0, 2.0])
    with use_backend(backend):
        assert sorting.lower_median(values) == 2
    assert values.tolist() == [4, 1, 3, 2]


@given(st.lists(st.tuples(st.integers(0, 3), st.floats(width=32))), st.sampled_from([0, 0.3, 0.5, 1]))
def test_quantiles_order_every_float_as_numpy_does(rows, share):
    segment = torch.tensor([row[0] for row in rows], dtype=torch.int64)
    values = torch.tensor([row[1] for row in rows])
    groups = [np.sort(values[segment == number].numpy()) for number in range(4)]
    expected = [group[int((len(group) - 1) * share)] if len(group) else np.nan for group in groups]
    np.testing.assert_array_equal(segment_quantile(values, segment, 4, share), expected)


@pytest.mark.parametrize("count", [1, 127, 128, 300])
def test_the_bounding_box_counts_every_point(on_backend, count):
    points = torch.randn(count, 3, generator=torch.Generator().manual_seed(count))
    points[-1] = torch.tensor([9.0, -9.0, 0.0])
    assert np.array_equal(on_backend(bounding_box, points), [points.numpy().min(0), points.numpy().max(0)])
