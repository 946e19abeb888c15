"""Training on whole plots: each becomes cached examples, on which a task gives a loss and scores."""
