# The paper's network: two convolutions and a linear layer.
name: cnn
_target_: tsa.models.cnn.CNN
l2: 0.0
