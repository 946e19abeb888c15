import numpy as np
import pandas as pd

from forestseg.jobs.tiling.link import link_pieces

# Two tiles: 0 and 3 are their points in no tree; 1 and 2 are trees of the first, 4 and 5 of the second.
TILE = np.array([0, 0, 0, 1, 1, 1])


def link(core_points, *rows, feet=()):
    lowest = np.full((6, 3), 9.0)
    for piece, x in feet:
        lowest[piece] = x, 0, 0.1
    overlaps = pd.DataFrame(list(rows), columns=["seen", "held", "points", "near"], dtype=np.int64)
    linked = link_pieces(TILE, np.array(core_points), overlaps, lowest)
    return linked.tree_id.tolist(), linked.first_ids.tolist()


def test_a_tree_on_the_border_gets_one_id_in_the_tile_that_holds_most_of_it():
    found = link([9, 500, 100, 9, 300, 500], (2, 4, 300, 200), (4, 2, 100, 100))
    assert found == ([0, 1, 2, 0, 2, 3], [1, 2, 4])


def test_pieces_with_feet_of_their_own_stay_apart_unless_they_are_halves_of_one_stem():
    pieces = [9, 0, 500, 9, 300, 0], (2, 4, 300, 200), (4, 2, 100, 100)
    assert link(*pieces, feet=[(2, 0.0), (4, 6.0)])[0] == [0, 0, 1, 0, 2, 0]
    assert link(*pieces, feet=[(2, 0.0), (4, 0.4)])[0] == [0, 0, 1, 0, 1, 0]


def test_a_sliver_that_the_tiles_disagree_on_does_not_join_two_trees():
    # The first tile's tree 1 reaches 5 points over the border, which the second tile gives to its tree 4.
    found = link([9, 900, 0, 9, 900, 0], (1, 4, 5, 5), (2, 4, 400, 300), (5, 1, 400, 300))
    assert found == ([0, 1, 0, 0, 2, 0], [1, 2, 3])


def test_the_rim_of_a_wide_crown_follows_its_buffer_points():
    assert link([9, 900, 0, 9, 20, 0], (4, 1, 200, 0))[0] == [0, 1, 0, 0, 1, 0]
    assert link([9, 900, 0, 9, 20, 0], (4, 0, 200, 0))[0] == [0, 1, 0, 0, 0, 0]


def test_tiles_without_trees_or_overlap_give_none():
    assert link([9, 0, 0, 9, 0, 0]) == ([0] * 6, [1, 1, 1])
