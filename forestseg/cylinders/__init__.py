"""Every tree as connected cylinders: its skeleton, wood volume, biomass and carbon."""
