import importlib.util
import math
from dataclasses import astuple

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from forestseg.errors import UserError
from forestseg.metrics.field import field_errors
from forestseg.metrics.hoover import hoover_counts
from forestseg.metrics.instances import score_instances
from forestseg.metrics.points import score_points


def labels(*runs):
    """Two labellings from (reference id, found id, points) runs."""
    rows = torch.tensor(runs)
    return rows[:, :2].repeat_interleave(rows[:, 2], 0).unbind(1)


def random_labels(seed):
    generator = torch.Generator().manual_seed(seed)
    truth = torch.randint(12, (300,), generator=generator) * 7
    joined = torch.randint(25, (78,), generator=generator)[truth]
    cut = (torch.rand(78, generator=generator) < 0.3)[truth] * torch.randint(3, (300,), generator=generator)
    wrong = torch.rand(300, generator=generator) < 0.2
    return truth, torch.where(wrong, torch.randint(25, (300,), generator=generator), joined + 100 * cut)


def point_sets(ids):
    return [set((ids == tree).nonzero().flatten().tolist()) for tree in ids.unique().tolist() if tree > 0]


def hoover_by_sets(truth, found, r):
    true, detected = point_sets(truth), point_sets(found)

    def take(wholes, others, least, most):
        cases = 0
        for whole in list(wholes):
            parts = [part for part in others if len(part & whole) / len(part) >= r]
            groups = [[part] for part in parts] if most == 1 else [parts]
            for group in groups:
                if len(group) >= least and sum(len(part & whole) for part in group) / len(whole) >= r:
                    wholes.remove(whole)
                    others[:] = [other for other in others if other not in group]
                    cases += 1
        return cases

    cases = take(true, detected, 1, 1), take(true, detected, 2, None), take(detected, true, 2, None)
    return (*cases, len(true), len(detected))


def test_sendas_counts_give_the_papers_accuracy():
    correct = [(tree, tree, 9) for tree in range(1, 131)] + [(tree, 0, 1) for tree in range(1, 131)]
    missed = [(tree, 0, 10) for tree in range(131, 136)]
    noise = [(0, tree, 4) for tree in range(200, 221)]
    counts = hoover_counts(*labels(*correct, *missed, *noise))
    assert astuple(counts) == (130, 0, 0, 5, 21)
    assert round(100 * counts.accuracy, 1) == 83.3


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        ([(1, 1, 5), (1, 2, 5)], (0, 1, 0, 0, 0)),
        ([(1, 1, 5), (2, 1, 5)], (0, 0, 1, 0, 0)),
        ([(1, 1, 6), (1, 2, 4)], (1, 0, 0, 0, 1)),
        ([(1, 1, 6), (2, 1, 4)], (1, 0, 0, 1, 0)),
        ([(1, 1, 5), (1, 0, 5)], (0, 0, 0, 1, 1)),
    ],
)
def test_hoovers_classes_are_taken_in_order(runs, expected):
    assert astuple(hoover_counts(*labels(*runs))) == expected


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 9999), st.sampled_from([0.51, 0.6, 0.75]))
def test_scores_agree_with_their_definitions_on_sets(seed, tolerance):
    truth, found = random_labels(seed)
    assert astuple(hoover_counts(truth, found, tolerance)) == hoover_by_sets(truth, found, tolerance)
    best = [max(len(a & b) / len(a | b) for b in point_sets(found)) for a in point_sets(truth)]
    scores = score_instances(truth, found)
    assert scores.coverage == pytest.approx(sum(best) / len(best))
    assert scores.omission == sum(iou <= 0.5 for iou in best)


def test_an_iou_of_exactly_one_half_is_no_match():
    scores = score_instances(*labels((4, 9, 5), (4, 0, 5), (7, 2, 6), (0, 2, 2), (-1, 3, 1)))
    assert (scores.trees, scores.found, scores.omission, scores.commission) == (2, 3, 1, 2)
    assert (scores.f1, scores.coverage, scores.pairs.tolist()) == (0.4, 0.625, [[7, 2]])


def test_scores_agree_with_the_scorer_of_the_reference_data(shared_data):
    spec = importlib.util.spec_from_file_location("score", shared_data.parent / "score.py")
    scorer = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(scorer)
    for seed in range(10):
        truth, found = random_labels(seed)
        expected, pairs, *_ = scorer.instances(truth.numpy(), found.numpy())
        scores = score_instances(truth, found)
        assert {name: getattr(scores, name) for name in expected} == pytest.approx(expected)
        assert dict(scores.pairs.tolist()) == pairs
        binary = scorer.binary((truth > 0).numpy(), (found > 0).numpy())
        expected = (binary["precision"], binary["recall"], binary["kappa"])
        assert astuple(score_points(truth > 0, found > 0)) == pytest.approx(expected)


def test_finding_nothing_scores_zero_and_having_nothing_to_find_has_no_score():
    truth, nothing = labels((1, 0, 3), (0, 0, 3))
    assert score_instances(truth, nothing).f1 == score_instances(truth, nothing).coverage == 0
    assert astuple(hoover_counts(truth, nothing)) == (0, 0, 0, 1, 0)
    assert math.isnan(score_instances(nothing, nothing).f1)
    assert math.isnan(hoover_counts(nothing[:0], nothing[:0]).accuracy)


def test_point_scores_of_a_worked_confusion_matrix():
    truth, found = labels((1, 1, 20), (1, 0, 5), (0, 1, 10), (0, 0, 15))
    assert astuple(score_points(truth > 0, found > 0)) == pytest.approx((2 / 3, 0.8, 0.4))


def test_a_tree_that_is_unmatched_or_unmeasured_counts_against_the_share_measured():
    field = {1: 20.0, 2: 30.0, 3: 40.0, 4: 50.0, 5: math.nan}
    measured = {11: 23.0, 12: 26.0, 13: math.nan, 14: 50.0, 15: 9.0}
    errors = field_errors(field, measured, torch.tensor([[1, 11], [2, 12], [3, 13], [5, 15]]))
    assert astuple(errors) == pytest.approx((0.5, 3.5, math.sqrt(12.5), -0.5))


def test_labellings_of_other_points_and_ambiguous_thresholds_are_refused():
    truth, found = labels((1, 1, 4))
    with pytest.raises(UserError, match="same points"):
        score_instances(truth, found[1:])
    with pytest.raises(UserError, match="IoU"):
        score_instances(truth, found, 0.3)
    with pytest.raises(UserError, match="tolerance"):
        hoover_counts(truth, found, 0.5)
