"""Leaf area from the scanners' beams, and the space that they never reached."""
