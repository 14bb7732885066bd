# An endless stream of gradient noise, for model=quadratic.
name: quadratic
_target_: tsa.data.quadratic.QuadraticNoise
dim: 20
w: 1.0  # the trace of the noise's covariance
workers: 0
