"""Everything that knows Hydra: composing a config, building its objects, saving it and sweeping over it."""
