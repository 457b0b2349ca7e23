"""Every constant of the judge that is set by hand, each with the scene that sets it.

All other thresholds follow from distributions and `gate.false_alarm_rate`. Powers are in units of the noise floor, and
a cell is one FFT bin. The scenes are in tests/dsp, and those on recordings in tests/pipeline/test_recordings.py.
"""

# How often a side test may take white noise for something else. The cost is only a slower path, or a wider error bar.
CHANGE_RATE = 1e-5  # that a steady floor has changed, or a lock is lost: one restart in a day of 100 windows a minute
COLOUR_RATE = 3e-4  # that noise is not white: four such tests leave 99.9% of clean tones on the exact path
EXCESS_RATE = 1e-2  # that one level is above another: at 1e-3, a body's error bars miss a doubled noise

# The noise floor.
FLOOR_MEMORY = 32  # windows in the gate's running mean: its error then adds 3% to the variance of the gate's statistic
COLOUR_MEMORY = 4000.0  # cells, over all channels, that show a colour of 10%: a mild colour, in windows of 64
COLOUR_KNOWN = 400.0  # cells that show a colour of 30%. Until it has that many, a bin is examined in every window
QUIET_DEVIATIONS = 3.0  # above the floor, within which a cell counts as noise: one channel's floor is then 3% low
SHORTEST_WINDOW = 64  # in a shorter one, low-pass noise has too few cells to give true error bars
HOLDOFF_WINDOWS = 8  # without a lock after anything but a clean tone: a walker's echo is clean now and then
IDLE_WINDOWS = 4  # in which a bin's hump is judged noise before the gate learns it: the TI recording's near clutter

# Where a band ends.
EDGE_DEVIATIONS = 1.5  # above the floor: an echo of 0 dB, ten cells wide, keeps 90% of its power
GAP = 3.0  # the cost of the noise that a band may bridge, about six cells: the same echo is otherwise cut in two
DIP = 100.0  # a rise out of a valley that starts another band: at 50, one wide echo in ten is split by its own fading
TURNED_CELLS = 5  # at a band's end that come from another direction: two echoes that share a band seldom give so many

# The noise beside an echo.
FLANK_CELLS = 16  # on each side: enough for error bars good to 15%, and within the slope of the K-LD7's noise
OUTLIER = (
    6.0  # times the typical cell, above which a cell holds another echo: it leaves out 0.25% of one channel's noise
)
PEAKEDNESS = 30.0  # the most that a hump of noise is taken to stand above its flanks: the K-LD7's golfer stands higher
CLEAR_PEAK = 10.0  # below which a peak's sharpness counts for less: noise otherwise outbids a tone of 0.8 cycles
LEAKING_CELL = 40.0  # below which untapered cells are independent: the peak of a 0 dB echo, ten cells wide, is lower
ONE_DIRECTION = 0.75  # of a band's power: the golfer has more, and a hump of noise in four channels less

# A bin's usual hump is the 9th percentile of those that it has shown, so that an echo may be there most of the time.
USUAL_RISE, USUAL_FALL = 1.02, 1.22  # for each window: the golfer's longest swing raises it threefold
USUAL_WINDOWS = 8  # that it is worth, at most
LEAST_HUMP = 30.0  # what white noise alone may show

# Tone or spread.
TONE_CELLS = 2.6  # the equivalent width of a band that one tone could explain; a tone's own is 2.0 to 2.2
TONE_LEFTOVER = 0.1  # of a band's power: measuring an echo one cell wide as a tone then costs 2% of its accuracy
MIXED_LEFTOVER = 0.5  # the same where the rest has another direction: the second mover of the TI recording leaves 0.42
TWO_ECHOES = 0.97  # coherence under which a band may be twice that wide: two tones 2.5 cells and 3 dB apart
HUMP_COHERENCE = 0.9  # under which a wide band may be a tone on a hump of noise: a 0 dB tone in AR(1) noise of 0.9
VOUCHING_SHARE = 0.3  # of a band's power, in a tone that passes the judge for it: the golfer's slow, narrow echoes
APART_CELLS = 2.0  # closer tones fit each other's errors, and are kept as one
PARALLEL = 0.9  # squared cosine between two directions that are one echo's: sidebands of 15 dB in four channels
CLEAR_ENERGY = 100.0  # of a tone in another's band and direction: weaker ones are the fading of an echo one cell wide

# What is too slow to tell from a drifting DC level.
SLOW_SHARE = 0.05  # of a band's power from three cells outwards: a drift of up to third order has 2%
CLEAR_OF_DRIFT = 3.0  # deviations above half a cycle, where a ramp would be fitted
STEP_CYCLES, STEP_SNR = 1.2, 30.0  # a step in the DC level fits as so many cycles, and below this SNR it fits well

# Dead channels. Evidence is a log likelihood ratio of noise alone against an echo that fades.
CLEARLY_HEARD = 20.0  # echo energy over noise that noise alone gives once in 500 million rows
ROW_EVIDENCE = 4.0  # the most from one row, since a still scene can hold one channel in a null
DEAD_EVIDENCE = 12.0  # three strong rows. The IWR6843 recording's weak rows stay under it
