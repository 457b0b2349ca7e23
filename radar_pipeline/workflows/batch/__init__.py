"""Replays many captures on a Dask cluster, each to a file of its own."""
