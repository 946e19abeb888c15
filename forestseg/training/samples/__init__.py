"""Labelled trees, their cached features, and the pieces of them that a leaf/wood model learns from."""
