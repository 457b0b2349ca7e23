# A coherent SDR at 1 MS/s, tuned 100 kHz below the radar's carrier so that its own DC spike is out of the way:
#
#   radar-pipeline run -c config/sdr.yaml &
#   radar-driver soapy --device driver=uhd --channels 2 --sample-rate 1e6 --frequency 2399.9e6 --gain 30
#
# or, from a GNU Radio flowgraph that ends in Streams to Vector and a ZMQ PUB Sink with Pass Tags on:
#
#   radar-driver gnuradio --from tcp://127.0.0.1:5557 --tags --channels 2 --sample-rate 1e6

decimate:
  shift_hz: 100e3           # the carrier moves to 0 Hz, so results are Doppler shifts
  factor: 250               # 4 kHz

gate:
  window: 256               # 64 ms
