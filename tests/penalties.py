"""Dispersions written as a user would write them."""

import numpy as np


class EmpiricalLikelihood:
    """f(r) = -log r, whose conjugate is finite on half the line only."""

    def penalty(self, relative):
        return -np.log(relative)

    def slope(self, relative):
        return -1 / relative

    def curvature(self, relative):
        return relative**-2.0

    def inverse_slope(self, slope):
        return -1 / slope


class Exponential:
    """f(r) = exp(r), which is not homogeneous and can leave weights at zero."""

    def penalty(self, relative):
        return np.exp(relative)

    slope = curvature = penalty

    def inverse_slope(self, slope):
        return np.log(slope)
