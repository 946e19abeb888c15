import pytest
from hypothesis import given
from hypothesis import strategies as st

from forestseg.errors import UserError
from forestseg.training.splits import Split


def numbers(roles):
    return [[part.tree for part in parts] for parts in (roles.train, roles.validation, roles.test)]


def test_the_default_is_eight_to_two_and_seven_to_one():
    assert [len(role) for role in numbers(Split().rounds(80)[None])] == [56, 8, 16]


@given(st.integers(5, 70), st.integers(2, 5), st.integers(0, 99))
def test_folds_test_every_tree_once_and_keep_roles_apart(trees, folds, seed):
    rounds = [numbers(roles) for roles in Split(folds=folds, seed=seed).rounds(trees).values()]
    assert sorted(tree for *_, test in rounds for tree in test) == list(range(trees))
    for train, validation, test in rounds:
        assert sorted(train + validation + test) == list(range(trees))
        assert train and abs(len(test) - trees / folds) < 1


def test_one_fold_alone_is_that_fold_of_the_whole():
    assert Split(folds=4, fold=2).rounds(10) == {2: Split(folds=4).rounds(10)[2]}


def test_the_seed_decides_the_draw():
    assert Split().rounds(20) == Split().rounds(20) != Split(seed=1).rounds(20)


@pytest.mark.parametrize("settings", [{"test": 1}, {"folds": 1}, {"fold": 0}, {"folds": 3}, {}])
def test_a_split_that_two_trees_cannot_give_is_refused(settings):
    with pytest.raises(UserError, match="split"):
        Split(**settings).rounds(2)
