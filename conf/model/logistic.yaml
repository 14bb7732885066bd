# The paper's convex problem. With more than two classes, a softmax.
name: logistic
_target_: tsa.models.logistic.Logistic
l2: 0.01  # also the strong convexity constant ell
