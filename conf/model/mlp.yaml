# Fully connected layers with ReLU.
name: mlp
_target_: tsa.models.mlp.MLP
hidden: [128]  # the width of each hidden layer
l2: 0.0
