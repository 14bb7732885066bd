# Handwritten digits, 28×28.
name: mnist
_target_: tsa.data.downloaded.MNIST
root: null  # null is $TSA_DATA_DIR, or else ~/.cache/tsa
classes: null  # keep these only; of two, the second is the positive one
val: 0.0  # the fraction of the training set that is held out for validation
augment: false  # true is crop, a shift at random
workers: 0
