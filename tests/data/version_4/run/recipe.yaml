version: 4
seed: 0
network: projecting
network_arguments:
  width: 4
  rounds: 2
  beams: 1
loss: rate
steps: 4
batch_size: 128
learning_rate: 0.005
validations: 1
validation_samples: 2
accelerator: cpu
precision: 32-true
system:
  power: 1.0
  efficiency: 0.5
  noise: 1.0e-08
  circuit_energy: 0.0
  transmitter: analog
sources:
- scenario:
    antennas: 3
    users: 2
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
