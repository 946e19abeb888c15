"""Telling leaf from wood: features, heads, and the classifier that joins them."""
