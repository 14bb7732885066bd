# An endless stream of gradient noise, for model=quadratic.
name: quadratic
_target_: tsa.data.quadratic.QuadraticNoise
dim: 20
w: 1.0  # the trace of the noise's covariance
val: 0.0  # above 0, there are 1,024 validation samples
workers: 0
