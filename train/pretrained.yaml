# The recipe of the weights that ship with the package.
#   wpcn train pretrained.yaml --out runs/pretrained
version: 2
seed: 0
network: steering
network_arguments: {width: 32, rounds: 4, beams: 4}
loss: rate
steps: 20000
batch_size: 192
learning_rate: 6e-3
# Low, so that the noisy batches under channel error do not drown the exact ones.
gradient_clip: 0.01
validations: 5
validation_samples: 96

# Batches come from each source in turn. Unless one says otherwise, users are uniform in 1-5 m and
# +-60 degrees, with Rician factor 3, reciprocal channels, noise -50 dBm and a linear harvester.
sources:
  - {scenario: {}, noise_spread_db: 30}
  - {scenario: {}, channel_error: [-25dB, -8dB], noise_spread_db: 10, samples_per_batch: 128}
  - {scenario: {antennas: 16, users: 8}, noise_spread_db: 25, samples_per_batch: 128}
  - {scenario: {}, system: {circuit_energy: 20uJ}, power_spread_db: 3, noise_spread_db: 20}
  - {scenario: {reciprocal: false, rician_factor: 0.5}, noise_spread_db: 40, weight_spread_db: 2}
  - scenario: {antennas: 16, users: 8}
    channel_error: [-25dB, -3dB]
    noise_spread_db: 10
    samples_per_batch: 64
  - {scenario: {}, tau: [0.05, 0.9], noise_spread_db: 25}
  - {scenario: {antennas: 64, users: 32}, noise_spread_db: 20, samples_per_batch: 16}
  - scenario: {}
    system: {power: 5W, harvester: "logistic:3.9mW,1500,2.2mW"}
    power_spread_db: 15
    noise_spread_db: 20
  - {scenario: {}, weight_spread_db: 5, noise_spread_db: 25}
  - {scenario: {antennas: 4, users: 6}, noise_spread_db: 40}
  - scenario: {antennas: 8, users: 3, distance_range: [1, 3], reciprocal: false}
    channel_error: [0, -3dB]
    weight_spread_db: 2
    noise_spread_db: 30
    samples_per_batch: 128
  - scenario: {antennas: 32, users: 14, distance_range: [2, 4]}
    noise_spread_db: 30
    samples_per_batch: 48
  - scenario: {antennas: 8, users: 5, distance_range: [1, 3]}
    system: {harvester: "piecewise:20uW=0,100uW=25uW,1mW=500uW,4mW=1.2mW", circuit_energy: 3uJ}
    power_spread_db: 12
    noise_spread_db: 20
  # Nearly line of sight, clustered, and near against far.
  - scenario: {antennas: 12, users: 3, rician_factor: 300, angle_range: [-15, 15], distance_range: [1, 30]}
    system: {noise: -80dBm}
    noise_spread_db: 70
  - {scenario: {distance_range: [1.8, 2.2]}, noise_spread_db: 30}
  - scenario: {users: 5, distance_range: [1, 3]}
    system: {harvester: "logistic:24mW,150,14mW", circuit_energy: 10uJ}
    tau: [0.2, 0.8]
    channel_error: [0, -5dB]
    power_spread_db: 8
    samples_per_batch: 96
  - {scenario: {antennas: 48, users: 24}, noise_spread_db: 10, samples_per_batch: 24}
  - {scenario: {}, system: {circuit_energy: 15uJ}, noise_spread_db: 10}
  - {scenario: {antennas: 2, users: 2, rician_factor: 10}, noise_spread_db: 60}
  - {scenario: {antennas: 1, users: 3}, noise_spread_db: 50}
