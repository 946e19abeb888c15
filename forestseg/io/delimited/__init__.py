"""Delimited text as people save it: encodings, separators, numbers and tables."""
