"""Yield from tree volume, after Senda, Shigeta, Guo and Kawahara."""
