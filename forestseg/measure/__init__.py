"""Measurements of single trees: stems, crowns, branches and volumes."""
