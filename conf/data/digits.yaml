# scikit-learn's 8×8 digits. Nothing is downloaded.
name: digits
_target_: tsa.data.digits.Digits
classes: null  # keep these only; of two, the second is the positive one
val: 0.0  # the fraction of the training set that is held out for validation
augment: false  # true is crop, a shift at random
workers: 0
