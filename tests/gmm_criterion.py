"""The CBPS criterion written out plainly, to check the package's against."""

import numpy as np
import statsmodels.api as sm
from scipy.special import expit


class Criterion:
    """n g' W g for the log odds of `member`, with the weight matrix at the logit estimate."""

    def __init__(self, columns, member, tilt=1.0, empirical=False):
        self.columns, self.member, self.tilt = columns, member, tilt
        self.logit = sm.Logit(member, columns).fit(disp=False, tol=1e-13).params
        score, instruments = self.instruments(self.logit)
        variance = (member - score) ** 2 if empirical else score * (1 - score)
        self.root = np.linalg.cholesky((instruments.T * variance) @ instruments)

    def instruments(self, coefficients):
        score = 1 / (1 + np.exp(-self.columns @ coefficients))
        return score, np.hstack([self.columns, self.columns * (self.tilt / score)[:, None]])

    def whitened(self, coefficients):
        score, instruments = self.instruments(coefficients)
        return np.linalg.solve(self.root, (self.member - score) @ instruments)

    def __call__(self, coefficients):
        return (self.whitened(coefficients) ** 2).sum()

    def gradient(self, coefficients):
        # Complex steps, because real ones drown in the weight matrix's conditioning.
        steps = 1e-30j * np.eye(len(coefficients))
        return np.array([self(coefficients + step).imag for step in steps]) / 1e-30

    def score(self, coefficients):
        return expit(self.columns @ coefficients)
