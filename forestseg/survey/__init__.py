"""What ties a result to the field: plot boundaries, stem maps, control points and harvests."""
