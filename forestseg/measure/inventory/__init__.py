"""From measured trees to an inventory: the plot, its figures, and the outlines of the crowns."""
