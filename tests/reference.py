"""Figures that were computed independently, in float64 NumPy."""

CONVEX = {"L": 10.0, "ell": 0.5, "w": 3.0, "D": 7.0}
NONCONVEX = {"L": 3.1, "w": 2.3, "D": 2.9}

# Schedule, variant, growth (by 5, or 2 times, from 1), constants, and the stages.
SEQUENCES = [
    (
        "tsa_convex",
        "post",
        "add",
        CONVEX,
        [(1, 1), (17, 6), (65, 11), (91, 16), (112, 21), (130, 26), (148, 31)],
    ),
    (
        "tsa_convex",
        "post",
        "multiply",
        CONVEX,
        [(1, 1), (17, 2), (44, 4), (71, 8), (98, 16), (125, 32), (152, 64)],
    ),
    (
        "tsa_convex",
        "prior",
        "add",
        CONVEX,
        [(1, 1), (17, 6), (52, 11), (64, 16), (71, 21), (76, 26), (81, 31)],
    ),
    (
        "tsa_convex",
        "prior",
        "multiply",
        CONVEX,
        [(1, 1), (17, 2), (31, 4), (44, 8), (58, 16), (71, 32), (85, 64)],
    ),
    (
        "tsa_nonconvex",
        "post",
        "add",
        NONCONVEX,
        [(1, 1), (8, 6), (89, 11), (312, 16), (778, 21), (1633, 26)],
    ),
    (
        "tsa_nonconvex",
        "post",
        "multiply",
        NONCONVEX,
        [(1, 1), (8, 2), (30, 4), (104, 8), (355, 16), (1212, 32)],
    ),
    (
        "tsa_nonconvex",
        "prior",
        "add",
        NONCONVEX,
        [(1, 1), (8, 6), (47, 11), (86, 16), (126, 21), (165, 26), (204, 31)],
    ),
    (
        "tsa_nonconvex",
        "prior",
        "multiply",
        NONCONVEX,
        [(1, 1), (8, 2), (16, 4), (32, 8), (63, 16), (126, 32), (251, 64)],
    ),
]

# Data, classes, L, w at the start, and the optimum, with l2 = 0.01.
LOGISTIC = [
    ("mnist", [0, 8], 14.33773479, 25.40652392, 0.0619870894),
    ("mnist", [3, 5], 11.30611528, 21.85864316, 0.1810825927),
    ("mnist", [4, 9], 10.57773459, 19.9397182, 0.1785047658),
    ("fashion_mnist", [0, 6], 36.65808024, 43.65143648, 0.3505872429),
]


def stages_of(sizes):
    """The first step and the batch size of each stage."""
    return [(k, n) for k, n in enumerate(sizes, 1) if k == 1 or n != sizes[k - 2]]
