"""Training the networks that work on whole plots."""
