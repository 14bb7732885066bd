# Your own file in LIBSVM format, which may be compressed.
name: libsvm
_target_: tsa.data.libsvm.LibSVM
path: null  # every row is a training sample
test_path: null
task: auto  # or classification, regression
classes: null  # keep these only; of two, the second is the positive one
val: 0.0  # the fraction of the training set that is held out for validation
workers: 0
