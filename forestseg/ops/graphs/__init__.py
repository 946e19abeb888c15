"""Paths, components and clusters of graphs."""
