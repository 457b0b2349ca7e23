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

# The rest is for the daemon. Drivers and subscribers read it to find the daemon.

input:
  endpoint: tcp://127.0.0.1:5555
  socket: pull              # or sub
  bind: true                # false connects to a sender that binds
  overload: hold            # when processing falls behind: hold the sender back, or shed blocks
  queue_bytes: 64MiB
  max_message_bytes: 64MiB

output:
  endpoint: tcp://127.0.0.1:5556
  queue_bytes: 64MiB        # for each subscriber

record:
  path: null                # a prefix, such as /var/lib/radar-pipeline/input
  rotate_bytes: 1GiB
  max_total_bytes: null     # past this, the oldest parts are deleted

metrics:
  port: null                # serves /metrics and /healthz
  host: 127.0.0.1
  stall_s: 5                # /healthz turns bad after this long without input

log:
  format: plain             # or json
  level: info

security:                   # CURVE; see docs/security.md
  secret_key: null
  allowed_keys: null
  server_key: null
