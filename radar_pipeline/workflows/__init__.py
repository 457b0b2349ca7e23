"""Whole jobs, from files to results: replay, batch, calibrate and probe."""
