# Rate against the number of antennas.
#   wpcn eval sweep_antennas.yaml [--checkpoint RUN]
samples: 1000
source:
  scenario: {users: 4}
sweep:
  parameter: antennas
  values: [1, 2, 3, 4, 6, 8, 12, 16]
