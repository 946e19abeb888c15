"""One job, from paths to its output: in one piece or in tiles, here or on Dask."""
