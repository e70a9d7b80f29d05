# The baseline network, on the same budget as label_free.yaml, which is the one to copy.
#   wpcn train mlp.yaml --out runs/mlp
network: mlp
network_arguments: {users: 4, width: 256, depth: 3}
loss: rate
steps: 2000
learning_rate: 2e-3
