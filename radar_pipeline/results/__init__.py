"""Writes rows of results: as JSON lines, as a table on a terminal, or to a file."""
