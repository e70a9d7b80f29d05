# Rate against the number of users.
#   wpcn eval sweep_users.yaml [--checkpoint RUN]
samples: 1000
source:
  scenario: {antennas: 8}
sweep:
  parameter: users
  values: [1, 2, 4, 6, 8, 10, 12]
