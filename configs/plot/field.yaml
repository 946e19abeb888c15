# The area that the stand's figures refer to. With neither a boundary nor a centre, it is all that was scanned.
_target_: forestseg.measure.inventory.plot.FieldPlot
boundary: null  # a GeoPackage, GeoJSON or shapefile in any CRS: polygons, or points with plot.radius
layer: null  # of a file with several
centre: null  # [x,y] in the input's coordinates
radius: null  # horizontal, in metres
min_dbh_cm: 0.0  # thinner trees are listed, but count in no figure
class_width_cm: 5.0  # of diameter_classes.csv
