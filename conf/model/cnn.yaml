# The paper's network: two convolutions and a linear layer.
name: cnn
_target_: tsa.models.cnn.CNN
filters: [25, 50]  # of the two convolutions
batch_norm: false  # after each convolution
l2: 0.0
