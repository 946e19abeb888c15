"""Plots as untidy as the field, quick enough to train on: sketch the things on them, then scan the sketch."""
