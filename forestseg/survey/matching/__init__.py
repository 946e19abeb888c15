"""Pairing the trees of a result with those of a field table, or of an earlier scan."""
