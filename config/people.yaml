# Counts people in a room, with a TI board on a wall. docs/people.md explains each choice.
#
#   radar-pipeline replay adc_data.bin -c config/people.yaml --set ti.config=profile.cfg --emit zone
#
# Change the board, the mount, the bounds and the zones to yours. The site's x is into the room, y is left and z is up.

ti:
  board: iwr6843isk
gate:
  background_s: 2               # furniture goes, and a person who sits still stays
estimator:
  max_tones: 3                  # several people, and their limbs, share a range bin
mount:
  position_m: [0, 0, 2]
  tilt_deg: 15
site:
  bounds_m: [[0, 7], [-3, 3], [0, 2.7]]
  zones:
    room: [[0, -3], [7, -3], [7, 3], [0, 3]]
    desk: [[4, 0], [6, 0], [6, 2], [4, 2]]
track:
  object: person
