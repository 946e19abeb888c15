"""Moving a scan into map coordinates by its control points."""
