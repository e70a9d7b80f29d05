# The recipe of the shipped weights for per-antenna limits and beacons.
#   wpcn train per_antenna.yaml --out runs/per_antenna
version: 4
network: projecting
network_arguments: {width: 24, rounds: 16, beams: 3, starts: 1}
steps: 2400
batch_size: 96
learning_rate: 6e-3
gradient_clip: 0.02
validations: 4
validation_samples: 16  # few, since local-sdma labels them
system:
  transmitter: per-antenna

# Batches come from each source in turn. The sizes vary, so that the weights suit any.
sources:
  - {scenario: {antennas: 8}, noise_spread_db: 20}
  - {scenario: {antennas: 32, users: 8}, noise_spread_db: 10, samples_per_batch: 48}
  - {scenario: {antennas: 4, users: 3, rician_factor: 0.5}, weight_spread_db: 3, noise_spread_db: 30}
  - {scenario: {antennas: 16, users: 8, reciprocal: false}, noise_spread_db: 20, samples_per_batch: 64}
  - scenario: {distance_range: [1, 3]}
    system: {circuit_energy: 10uJ, harvester: "logistic:24mW,150,14mW"}
    power_spread_db: 6
  - {scenario: {antennas: 48, users: 12}, tau: [0.1, 0.8], samples_per_batch: 24}
  - {scenario: {antennas: 12}, system: {transmitter: digital, beacons: 3}, noise_spread_db: 20}
