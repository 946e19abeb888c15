"""Training and evaluating leaf/wood classifiers with Lightning."""
