"""The array's geometry, and the search for a wave's direction."""
