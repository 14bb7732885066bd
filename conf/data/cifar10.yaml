# Photographs, 32×32 in colour.
name: cifar10
_target_: tsa.data.downloaded.CIFAR10
root: null  # null is $TSA_DATA_DIR, or else ~/.cache/tsa
classes: null  # keep these only; of two, the second is the positive one
val: 0.0  # the fraction of the training set that is held out for validation
augment: false  # true is crop and flip; or name one
workers: 0
