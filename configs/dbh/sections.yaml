_target_: forestseg.measure.sections.SectionDiameters
breast_height: 1.3  # along the stem
min_diameter: 0.03
max_diameter: 4.0
noise: 0.012  # how far from a circle the points of a thin stem may lie
step: 0.5  # between the rows of stems.csv
