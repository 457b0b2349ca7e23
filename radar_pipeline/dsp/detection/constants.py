"""The detector's constants that are set by hand, each with the scene that sets it.

Every threshold of the decision follows from a distribution and `gate.false_alarm_rate`. A cell is one FFT bin. The
scenes are in tests/dsp, and those on recordings in tests/pipeline/test_recordings.py.
"""

# How often a side test may take white noise for something else. The cost is only a slower path, or a wider error bar.
CHANGE_RATE = 1e-5  # that a steady floor has changed, or a lock is lost: one restart in a day of 100 windows a minute
COLOUR_RATE = 3e-4  # that noise is not white: four such tests leave 99.9% of clean tones on the exact path
EXCESS_RATE = 1e-2  # that one level is above another: at 1e-3, a body's error bars miss a doubled noise

# The noise.
FLOOR_MEMORY = 32  # windows in the gate's running mean: its error then adds 3% to the variance of the gate's statistic
COLOUR_MEMORY = 4000.0  # cells, over all channels, that show a colour of 10%: a mild colour, in windows of 64
QUIET_DEVIATIONS = 3.0  # above the floor, within which a level counts as noise: one channel's floor is then 3% low
OUTLIER = 6.0  # times the typical cell, above which a cell holds another echo: it is 0.25% of one channel's noise
SHORTEST_WINDOW = 64  # in a shorter one, low-pass noise has too few cells to give true error bars
HOLDOFF_WINDOWS = 8  # without a lock after anything but a clean tone: a walker's echo is clean now and then
IDLE_WINDOWS = 4  # in which a bin's hump is found to be noise before it is learned: the TI recording's near clutter

# The CFARs, along Doppler and along range. Both numbers are for each side of the cell under test.
GUARD_CELLS = 2  # the reach of a Hann lobe. Tones that are closer than this are kept as one
TRAINING_CELLS = 16  # enough for error bars good to 15%, and within the slope of the K-LD7's noise
PHASE_NOISE = 0.01  # of a still echo's power, up to which its variance is taken as its own: 0.1 rad of jitter

# Bands.
GAP = 3.0  # the cost of the noise that a band may bridge, about six cells: an echo of 0 dB is otherwise cut in two
DEPTH = 100.0  # the ratio at which the weaker is lost in the stronger: in a band's fading, or in a cell's leakage
SLOW_SHARE = 0.05  # of a band's power beyond the guard cells of 0 Hz: a drift of up to third order has 2%
TONE_CELLS = 2.6  # the equivalent width of a band that one tone could explain; a tone's own is 2.0 to 2.2
TONE_LEFTOVER = 0.1  # of a band's power: measuring an echo one cell wide as a tone then costs 2% of its accuracy

# Tones that could be a changing DC level.
CLEAR_OF_DRIFT = 3.0  # deviations above half a cycle, where a ramp would be fitted
STEP_CYCLES, STEP_SNR = 1.2, 30.0  # a step in the DC level fits as so many cycles, and below this SNR it fits well

# Dead channels. Evidence is a log likelihood ratio of noise alone against an echo that fades.
CLEARLY_HEARD = 20.0  # echo energy over noise that noise alone gives once in 500 million rows
ROW_EVIDENCE = 4.0  # the most from one row, since a still scene can hold one channel in a null
DEAD_EVIDENCE = 12.0  # three strong rows. The IWR6843 recording's weak rows stay under it
