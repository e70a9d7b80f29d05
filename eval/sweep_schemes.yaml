# SDMA, TDMA and NOMA against the transmit power: the least rate, or the total.
#   wpcn eval sweep_schemes.yaml
#   wpcn eval sweep_schemes.yaml --objective sum
# local-sdma is SDMA's optimum under the least rate, and a local search under the total.
samples: 1000
methods: [local-sdma, tdma, noma]
source:
  scenario: {antennas: 6, users: 4}
sweep:
  parameter: power
  values: [10dBm, 20dBm, 30dBm, 40dBm, 50dBm]
