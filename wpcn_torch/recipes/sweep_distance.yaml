# Rate against the users' distance.
#   wpcn eval sweep_distance.yaml [--checkpoint RUN]
samples: 1000
source:
  scenario: {antennas: 6, users: 4, angles: [-45, -15, 15, 45]}
sweep:
  parameter: distance
  values: [1, 1.5, 2, 3, 4, 5]
