"""The branches of each tree: from the skeleton of its cylinders, or from its thinned wood."""
