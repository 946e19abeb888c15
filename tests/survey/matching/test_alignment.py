"""Laying one stem map on another, with the true pairs known from how the maps were made."""

import numpy as np
import pandas as pd
import pytest

from forestseg.errors import UserError
from forestseg.survey.matching.alignment import align
from forestseg.survey.matching.stem_map import StemMap, as_complex


def stand(seed, count=50, grid=False, spread=0.3):
    """Stems about 3 m apart, with log-normal sizes."""
    random, side = np.random.default_rng(seed), round(count**0.5)
    position = as_complex(random.uniform(0, 3 * side, (count, 2)))
    if grid:
        position = 3 * (np.arange(count) % side + 1j * (np.arange(count) // side))
    return StemMap(position, random.normal(np.log(20), spread, (count, 2)))


def survey(stems, seed, kept=0.7, jitter=0.3, moved=True):
    """The rows that a survey has, its map of them, and the turn of that map."""
    random = np.random.default_rng(seed)
    rows = random.permutation(len(stems))[: round(kept * len(stems))]
    turn, shift = (np.exp(6.3j * random.random()), 1e5 * random.random()) if moved else (1, 0)
    position = turn * (stems.position[rows] + as_complex(random.normal(0, jitter, (len(rows), 2)))) + shift
    return rows, StemMap(position, stems.sizes[rows] + random.normal(0, 0.03, (len(rows), 2))), turn


def share_right(stems, seed, change=lambda field: field, **options):
    """Of the pairs made, or of the true ones if they are more."""
    (scanned, scan, _), (tallied, field, turn) = survey(stems, seed, 0.7, 0, False), survey(stems, seed + 99)
    found = align(scan, change(field), **options)
    assert abs(np.angle(found.pose.turn * turn, deg=True)) < 2
    right = (scanned[found.rows] == tallied[found.other_rows]).sum()
    return right / max(len(found.rows), len(np.intersect1d(scanned, tallied)))


def test_thinned_and_jittered_maps_are_paired_whatever_their_frames():
    # Stems placed at random may stand closer than the jitter, and those cannot be told apart.
    assert min(share_right(stand(seed), seed) for seed in range(3)) >= 0.9


def test_the_composed_pines_are_paired(shared_data):
    table = pd.read_csv(shared_data / "plots" / "pine_steep.csv")
    sizes = np.log(table[["field_dbh_cm", "height_m"]].to_numpy())
    assert share_right(StemMap(as_complex(table[["x", "y"]].to_numpy()), sizes), 0) >= 0.95


def test_trees_that_have_doubled_in_size_are_still_paired():
    assert share_right(stand(4), 4, lambda field: StemMap(field.position, field.sizes - np.log(2))) >= 0.9


def test_a_small_plot_is_found_in_a_large_one_in_either_order():
    stems = stand(5, 120)
    rows = np.flatnonzero(abs(stems.position - (20 + 15j)) < 9)
    plot = StemMap(1j * stems.position[rows], stems.sizes[rows])
    found, back = align(stems, plot), align(plot, stems)
    assert found.rows.tolist() == rows[found.other_rows].tolist() and len(found.rows) == len(rows)
    assert back.pose(stems.position[rows]) == pytest.approx(plot.position)


@pytest.mark.parametrize("count", [3, 8, 40])
def test_unrelated_maps_are_never_matched(count):
    with pytest.raises(UserError, match="better than chance"):
        align(stand(1, count), stand(2, count))


@pytest.mark.parametrize("position", [np.zeros(5), np.arange(5) * 1e4, np.arange(12.0)])
def test_stems_in_one_place_or_one_even_row_are_refused(position):
    stems = StemMap(position + 0j, np.full((len(position), 2), np.nan))
    with pytest.raises(UserError):
        align(stems, stems)


def test_a_planted_grid_needs_sizes_that_differ_or_a_shared_frame():
    alike = stand(6, 49, grid=True, spread=0)
    with pytest.raises(UserError, match="planted grid"):
        share_right(alike, 6)
    assert share_right(stand(6, 49, grid=True), 6) >= 0.95
    rows, field, _ = survey(alike, 6, moved=False)
    found = align(alike, field, same_frame=True)
    assert found.rows.tolist() == rows[found.other_rows].tolist() and len(found.rows) == len(rows)


def test_a_few_trees_that_lie_on_each_other_already_are_paired():
    stems = StemMap(np.array([0, 2.5 + 3j, 5]), np.log([[20, 7], [25, 7], [30, 7]]))
    assert align(stems, StemMap(stems.position + 0.02, stems.sizes)).other_rows.tolist() == [0, 1, 2]


def test_a_mirror_image_is_named_as_one():
    with pytest.raises(UserError, match="mirror"):
        share_right(stand(7), 7, StemMap.mirrored)
