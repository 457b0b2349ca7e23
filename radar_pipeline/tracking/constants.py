"""The constants of the tracker's model. docs/objects.md has the model, and `tools/objects.py` the scenes."""

# Existence, as the logarithm of its odds.
BORN, CONFIRMED, CERTAIN = -2.0, 3.0, 8.0  # a confirmed track ends at 0, where it is as likely gone as there
MOST_GAIN = 2.0  # from one scan, since the scans of one reflection are not independent
TENTATIVE_MISSES = 3  # in a row, which end a track that is not yet confirmed

# An object's points.
TAIL = 5.0  # degrees of freedom in the Student's t of their offsets
CORE = 0.2  # their least RMS extent, as a share of `track.object_size_m`: a torso and its arms
BODY_EDGE = 0.75  # likewise, the distance at which they end: a track would otherwise settle between two people
WIDTH = 0.55  # of the largest body across its heading, likewise: cars in neighbouring lanes
FASTEST_WALK_M_S = 3.0  # a faster object has no limbs that swing further, and cannot stop within a scan or two
MEMORY = 12  # scans over which their extent, power and number are averaged: about one stride

# Clutter, as the expected number of false points in the space that one object's points take up.
FALSE_POINTS = 1e-4  # in the open
ROOM = 3e-3  # among people
STRAY = 0.02  # more, for each point of the person who has most: sidelobes, and angles that are far off
REFLECTED = 0.05  # for each point of a nearer person, since a reflection's path is longer than the direct one
IN_LINE, IN_LINE_RAD = 0.6, 0.07  # the same straight behind them, where an echo appears that went out by a wall
TRACE = 0.01  # of an object's power, which it leaves at 0 Hz in a running mean

LEAST_TRAVEL_M = 0.25  # of a person, beyond one deviation, before their track is confirmed: a fan goes nowhere
