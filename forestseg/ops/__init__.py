"""Batched tensor geometry that runs on the device of its input and knows nothing of forests."""
