"""Tests, intervals and false discovery rates for many products of two links.

No mediation has three forms: the first link is zero, the second is, or both are. The larger of the
two p-values is uniform only under the first two, and far too cautious under the third, which is
the commonest. As in HDMT (Dai, Stanford and LeBlanc 2022), the mixture is estimated.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from statsmed.analyses.inference import critical_values
from statsmed.numerics.linalg import Array


def link_pvalues(link: Array) -> Array:
    """`link` has estimates, standard errors and degrees of freedom, in rows."""
    return 2 * special.stdtr(link[2], -np.abs(link[0] / link[1]))


def product_limits(first: Array, second: Array, alpha: float) -> Array:
    """The least and greatest product on the ellipse whose axes are the two links' intervals.

    So zero is left out just when both links are significant.
    """
    (a, across), (b, up) = (
        (own[0], critical_values(alpha, own[2]) * own[1]) for own in (first, second)
    )
    u, v = a / across, b / up

    def greatest(u: Array, v: Array) -> Array:
        """Of ``(u + cos) (v + sin)``, a difference of squares in axes turned by 45 degrees."""
        along, against = np.abs(u + v) / np.sqrt(2), np.abs(u - v) / np.sqrt(2)
        low, high = np.zeros_like(u), np.ones_like(u)
        # It is concave in the step against, so its slope changes sign once.
        for _ in range(45):
            step = (low + high) / 2
            rising = (against - 2 * step) * np.sqrt(1 - step**2) > along * step
            low, high = np.where(rising, step, low), np.where(rising, high, step)
        return ((along + np.sqrt(1 - low**2)) ** 2 - (against - low) ** 2) / 2

    return np.array([-greatest(u, -v), greatest(u, v)]) * across * up


def false_counts(first: Array, second: Array) -> Array:
    """At each candidate's larger p-value t, how many with no mediation are expected at or below t.

    Of those whose first link is zero, half have its p-value above one half. So twice the number
    that do, and whose second is below t, estimates all such; and a share t of them pass both
    tests. The same goes for the second link, which counts twice those that have neither.
    """
    level = np.maximum(first, second)
    one_link = sum(
        np.sort(own[other > 0.5]).searchsorted(level, "right") + 1
        for own, other in ((first, second), (second, first))
    )
    neither = 4 * np.count_nonzero((first > 0.5) & (second > 0.5)) * level**2
    return np.minimum(np.maximum(2 * level * one_link - neither, neither), len(level) * level)


def qvalues(first: Array, second: Array) -> Array:
    """The least false discovery rate at which each candidate is selected."""
    order = np.argsort(np.maximum(first, second))
    rates, found = false_counts(first, second)[order] / (1 + np.arange(len(order))), 0 * first
    found[order] = np.minimum.accumulate(rates[::-1])[::-1]
    return found
