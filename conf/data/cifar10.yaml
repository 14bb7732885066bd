# Photographs, 32×32 in colour.
name: cifar10
_target_: tsa.data.downloaded.CIFAR10
root: null  # null is $TSA_DATA_DIR, or else ~/.cache/tsa
classes: null  # keep these only; of two, the second is the positive one
workers: 0
