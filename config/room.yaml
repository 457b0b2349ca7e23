# A simulated room of 7 x 6 m with furniture and a fan. One person walks a circle, and one walks to a desk and stays.
#
#   radar-pipeline demo -c config/room.yaml
#
# or:  radar-pipeline simulate office -c config/room.yaml
#      radar-pipeline replay office.sigmf-meta -c office.yaml --emit zone

simulation:
  duration_s: 8
  carrier_hz: 60e9
  mount: {position_m: [0, 0, 1.1]}     # this board measures no elevation, so it hangs level with a chest
  room: {bounds_m: [[0, 7], [-3, 3], [0, 2.7]]}
  radar:
    transmitters_m: [[0, 0, 0], [0, 0.009993, 0]]   # two wavelengths apart
    reference_range_m: 4
    fmcw:
      slope_hz_per_s: 30e12
      adc_rate_hz: 2e6          # with that slope, 10 m in bins of 0.16 m
      samples_per_chirp: 64
      chirp_period_s: 150e-6
      loops_per_frame: 64
      frame_period_s: 0.1
  objects:
    - {kind: person, position_m: [2, -1.2, 1.1], velocity_m_s: [0.7, -0.7], turn_deg_per_s: 50, snr_db: -8}
    - kind: person
      position_m: [2, 1.6, 1.1]
      velocity_m_s: [1, -0.2]
      halt_s: [2.8, 100]
      vibration_m: 0.004        # breathing
      snr_db: -8
    - {position_m: [5.5, -2, 0.9], vibration_m: 0.001, vibration_hz: 60, snr_db: -12}   # the fan
    - {kind: clutter, position_m: [3.5, 0, 0.7], radius_m: 2.8, scatterers: 20, snr_db: 10}

gate: {background_s: 2}
estimator: {max_tones: 3}
site:
  zones:
    desk: [[4, 0], [6, 0], [6, 2], [4, 2]]
track: {object: person}
