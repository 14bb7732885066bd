# The model's own optimizer. For the packaged models it is plain SGD, at the schedule's step size.
name: sgd
