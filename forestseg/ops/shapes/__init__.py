"""Shapes fitted to, or measured on, groups of points."""
