# Every setting at its default. Keep the lines that you change; docs/settings.md explains them.

stream:
  sample_rate_hz: null      # slow-time rate; needed where the source has none, as in a .npy file
  frame_samples: null       # set it if the source pauses after each run of this many samples

gate:
  window: null              # samples for each result: the frame, or else 128
  threshold: auto           # or an absolute variance, averaged over the channels
  false_alarm_rate: 1e-6    # for each bin and window

estimator:
  mode: optimal             # or paper
  reference_channel: 0
  frequency_range_hz: all   # or [low, high]
  noise_variance: auto      # or a number

runtime:
  threads: auto
