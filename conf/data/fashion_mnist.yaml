# Clothes, 28×28.
name: fashion_mnist
_target_: tsa.data.downloaded.FashionMNIST
root: null  # null is $TSA_DATA_DIR, or else ~/.cache/tsa
classes: null  # keep these only; of two, the second is the positive one
val: 0.0  # the fraction of the training set that is held out for validation
augment: false  # true is crop and flip; or name one
workers: 0
