import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from forestseg.metrics.leafwood import confusion_matrix, leafwood_scores, score_table


@given(st.integers(0, 1000))
def test_scores_are_scikit_learns(seed):
    truth, called = torch.rand(2, 200, generator=torch.Generator().manual_seed(seed)) < 0.3
    matrix = confusion_matrix(called, truth)
    expected = {
        "accuracy": metrics.accuracy_score(truth, called),
        "miou": metrics.jaccard_score(truth, called, average="macro"),
    }
    classes = metrics.precision_recall_fscore_support(truth, called)
    for name, (leaf, wood) in zip(("precision", "recall", "f1"), classes, strict=False):
        expected |= {f"leaf_{name}": leaf, f"wood_{name}": wood}
    assert matrix.tolist() == metrics.confusion_matrix(truth, called).tolist()
    assert leafwood_scores(matrix) == pytest.approx(expected)


def test_a_voxel_counts_as_its_points():
    points = torch.tensor([[3, 1], [2, 5]])
    assert confusion_matrix(torch.tensor([False, True]), points).tolist() == [[3, 2], [1, 5]]


def test_the_mean_weighs_trees_and_overall_weighs_points():
    bare, leafy = torch.tensor([[0, 0], [0, 10]]), torch.tensor([[30, 15], [30, 15]])
    first, _, mean, overall = score_table(["bare", "leafy"], [bare, leafy])
    assert math.isnan(first["leaf_recall"]) and first["miou"] == 1
    assert (mean["accuracy"], overall["accuracy"]) == (0.75, 0.55)
    assert mean["leaf_recall"] == pytest.approx(2 / 3)
