"""Scores of a result against a reference."""

from forestseg.metrics.field import field_errors
from forestseg.metrics.hoover import hoover_counts
from forestseg.metrics.instances import score_instances
from forestseg.metrics.points import score_points

__all__ = ["field_errors", "hoover_counts", "score_instances", "score_points"]
