"""What a run found, and its folder on disk."""
