"""Sources of samples for the daemon: one short file for each, behind `source.Source`. Nothing here loads numba."""
