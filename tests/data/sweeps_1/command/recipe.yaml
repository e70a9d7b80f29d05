version: 1
seed: 0
samples: 4
source:
  scenario:
    antennas: 2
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
system: {}
methods:
- zf-separate
checkpoints: {}
sweep:
  parameter: power
  values:
  - 20dBm
  - 30dBm
