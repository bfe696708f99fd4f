"""The listed moments of the chains and the ring, by dimension, in the order of their observables.

The uncertainty of a figure from sample paths is its standard error. That of a figure from a dense
solver, or from the tensor trains of a separate program, is a unit of its last digit.
"""

#: A value and its uncertainty.
Figure = tuple[float, float]

#: E[x1], and with m = d/2: E[xm], E[xm²] and E[xm xm+1].
WELL_CHAIN: dict[int, tuple[Figure, ...]] = {
    # A dense spectral solver.
    4: ((0.00508, 1e-5), (-0.11516, 1e-5), (0.62970, 1e-5), (0.29420, 1e-5)),
    # Tensor trains.
    8: ((0.00778, 1e-5), (-0.11675, 1e-5), (0.61429, 1e-5), (0.26452, 1e-5)),
    # The sites beyond the eighth move E[x1] by 1e-6. The rest is from tensor trains at d = 32,
    # and from 2e7 paths of the middle 16 sites at d = 100.
    32: ((0.00778, 1e-5), (-0.1683, 1e-4), (0.6193, 1e-4), (0.2752, 1e-4)),
    100: ((0.00778, 1e-5), (0.16977, 1.7e-4), (0.61951, 1.5e-4), (0.28529, 1.4e-4)),
}

#: E[x1], E[x3], C_11, C_12 and C_33.
LORENZ_96: dict[int, tuple[Figure, ...]] = {
    # Tensor trains.
    6: ((1.19137, 1e-5), (5.82624, 1e-5), (0.05708, 1e-5), (0.03932, 1e-5), (0.11877, 1e-5)),
    # 2e6 and 1.5e6 paths, in antithetic pairs and with control variates.
    10: ((3.01126, 2e-5), (4.66118, 3e-5), (0.107151, 3e-6), (0.015824, 2e-6), (0.162276, 6e-6)),
    20: ((1.91750, 2e-5), (5.40050, 4e-5), (0.059819, 2e-6), (0.038405, 2e-6), (0.150563, 5e-6)),
}
#: The centres of those covariances. Their errors enter only as products.
LORENZ_96_MEANS = {
    6: (1.1914, 4.1414, 5.8262),
    10: (3.0113, 4.1798, 4.6612),
    20: (1.9175, 4.9329, 5.4005),
}

#: E[q1], E[q1²], E[p1²] and E[q1 q2].
OSCILLATORS: dict[int, tuple[Figure, ...]] = {
    # A dense spectral solver.
    4: ((0.01270, 1e-5), (0.77471, 1e-5), (0.50127, 1e-5), (0.43759, 1e-5)),
    # Tensor trains.
    6: ((-0.05964, 1e-5), (0.75869, 1e-5), (0.50259, 1e-5), (0.38284, 1e-5)),
    # The figures at d = 6, plus the change in 1.2e6 paths that share their noise with that row's.
    12: ((-0.05239, 7e-5), (0.75633, 9e-5), (0.50165, 8e-5), (0.37493, 1.7e-4)),
}
