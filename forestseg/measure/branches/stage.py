"""The stage that finds branches."""

from forestseg.ops.segment import segment_count
from forestseg.stages import Found, State


def find_branches(state: State) -> Found:
    """Gives `branch_id`, the table `branches`, and their number on each tree."""
    found = state.methods["branches"](state.trees, state.of_trees("wood").bool(), state.handed_on["stems"])
    return Found(
        {"branch_id": found.branch_id.int()},
        state.tree_rows,
        columns={"branches": segment_count(found.table["tree_id"] - 1, state.tree_count)},
        tables={"branches": found.table},
    )
