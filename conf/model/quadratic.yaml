# F(x) = ½ xᵀHx with known constants, for data=quadratic.
name: quadratic
_target_: tsa.models.quadratic.Quadratic
L: 1.0  # the greatest curvature
ell: 0.1  # the least
D: 10.0  # F at the start
