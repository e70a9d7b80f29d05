version: 6
seed: 0
network: mlp
network_arguments:
  width: 2
  depth: 1
loss: rate
steps: 2
batch_size: 4
learning_rate: 0.005
validations: 1
validation_samples: 4
accelerator: cpu
precision: 32-true
system: {}
observe: test_trained_observation.Noisy
sources:
- scenario:
    antennas: 6
    users: 4
    distance_range:
    - 1.0
    - 5.0
    angle_range:
    - -60.0
    - 60.0
    rician_factor: 3.0
    path_loss_exponent: 3.0
    reference_gain: 0.001
    reciprocal: true
  conjugate: false
  system: {}
  noise_spread_db: 0.0
