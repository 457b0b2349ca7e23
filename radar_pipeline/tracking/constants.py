"""The tracker's constants, each with the scene that sets it. `tools/objects.py` has the scenes.

Lengths are in units of `track.object_size_m`, unless their names end in a unit.
"""

GATE_RATE = 1e-5  # of a point's own reading falling outside its track's gate
TENTATIVE_MISSES = 2  # windows in a row that a track survives before it is confirmed
COAST = 4.0  # times its age, for which a young track may go unseen: one that started on a blend of two people
SLOWEST = 0.1  # of `track.speed_std_m_s`, for a new track with no radial speed: it otherwise leaps to a neighbour
GHOST_SHARE = 0.75  # of a group's weight, in ghosts, that makes it one: a car's far corners can look like images
DOUBT = 3.0  # deviations of noise that are taken off a distance before it is compared with a body's size

# The largest body.
REACH = 0.8  # from its estimated centre: the centre of a car is often a metre off when it is first seen
WIDTH = 0.55  # across its heading: cars in neighbouring lanes
SPLIT = 1.2  # between two of its echoes: a car's diagonal is 1.08
DUPLICATE = 0.95  # between two tracks of it: the front and the back of a car
DUPLICATE_WINDOWS = 6  # for which two confirmed tracks must keep together: people who pass have other velocities sooner
ONE_PACE_M_S = 0.3  # within which their velocities must agree: people who walk on together
CORE = 0.2  # the least RMS extent that weights its echoes: a torso and its arms

# The weight of an echo in a body's centre.
ONE_CENTRE_M = 1.0  # a body this small has a torso, so weights go by power. A car's corners count nearly alike
TAIL = 6.0  # degrees of freedom in the Student's t of an echo's offset
BLURRED = 0.05  # squared: the noise at which an echo counts half
BLUR = 2.0  # times an echo's own spread, as a variance of its centroid: two people in one band give a wide one
RIVAL = 3.0  # in log(1 + chi^2 / TAIL), within which a track that got no echo may be part of one: people who cross
RIVAL_REACH = 1.5  # and within which it must lie
BLEND = 1.0  # times the square of the distance between those two tracks, as a variance of that echo
LIMB_POWER = 0.25  # of the body's, under which an echo may be a limb
FASTEST_WALK_M_S = 3.0  # a faster object has no limbs that swing further, and cannot stop within a window or two

# Memories, as the weight of the newest window.
EXTENT_RATE = 0.08  # about one stride
LAG_RATE = 0.1  # a gentle turn's lag builds up over tens of windows
STOPPED_WINDOWS = 3  # in which a steady echo is absent, before it is taken to have stopped

# Unfolding.
FOLD_DEVIATIONS = 7.0  # of range that one fold must have made: two bins, so that a step of one bin is no fold
FOLD_JITTER = 1 / 6  # how far a body's centroid jumps from one window to the next
LEAST_FOLD = 8.0  # times `track.doppler_error_m_s`, under which a Doppler shift says nothing of a velocity
