# torchvision's ResNet-18, with new weights.
name: resnet18
_target_: tsa.models.resnet.ResNet18
norm: batch  # or group, which makes micro-batches and batches of one exact
l2: 0.0
