import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from forestseg.jobs.tiling.plan import plan_tiles


def loads(plan, xy, margin):
    return np.array([core.grown(margin).holds(*xy.T) for core in plan.cores])


@given(st.integers(0, 99), st.integers(1, 400), st.integers(1, 500), st.sampled_from([0.0, 0.1, 5.0, 100.0]))
def test_every_point_is_in_one_core_and_no_core_is_empty(seed, count, capacity, width):
    xy = (np.random.default_rng(seed).standard_cauchy((count, 2)) * [width, 10]).round(1).astype(np.float32)
    plan = plan_tiles(xy, count, capacity, buffer=2.0)
    held = loads(plan, xy, 0)
    assert (held.sum(0) == 1).all()
    assert held.any(1).all()


def test_tiles_follow_the_density_and_keep_within_the_capacity():
    random = np.random.default_rng(0)
    xy = np.concatenate([random.uniform(0, 200, (20_000, 2)), random.normal(50, 10, (20_000, 2))])
    plan = plan_tiles(xy, len(xy), 5000, buffer=2.0)
    held = loads(plan, xy, plan.buffer).sum(1)
    assert plan.most_points == held.max() <= 5000
    assert held.sum() < 1.6 * len(xy)


def test_a_sparse_cloud_gets_a_wider_buffer_than_a_dense_one():
    xy = np.random.default_rng(0).uniform(0, 1, (10_000, 2))
    assert plan_tiles(50 * xy, 40_000_000, 10_000_000).buffer == 4
    assert plan_tiles(2000 * xy, 40_000_000, 10_000_000).buffer == 25
