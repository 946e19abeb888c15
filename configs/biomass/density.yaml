_target_: forestseg.cylinders.biomass.Biomass
wood_density: null  # dry kg for each fresh m³, or a table of tree_id and wood_density; null leaves biomass empty
carbon_fraction: 0.47  # of the dry mass
