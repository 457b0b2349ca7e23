"""From phase differences to bearings, positions and tracks.

It sees only what the daemon publishes.
"""
