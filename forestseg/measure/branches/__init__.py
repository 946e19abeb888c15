"""Branches from the thinned wood of each tree."""
