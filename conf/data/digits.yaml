# scikit-learn's 8×8 digits. Nothing is downloaded.
name: digits
_target_: tsa.data.digits.Digits
classes: null  # keep these only; of two, the second is the positive one
workers: 0
