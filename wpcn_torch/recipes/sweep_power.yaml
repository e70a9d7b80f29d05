# Rate against the transmit power.
#   wpcn eval sweep_power.yaml [--checkpoint RUN]
samples: 1000
source:
  scenario: {antennas: 6, users: 4}
sweep:
  parameter: power
  values: [10dBm, 20dBm, 30dBm, 40dBm, 50dBm]
