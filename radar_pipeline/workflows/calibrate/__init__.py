"""Measures a calibration from samples of one source in a known direction."""
