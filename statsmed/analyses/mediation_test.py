"""A test that an indirect effect is zero, which treats it as the product that it is.

With a the treatment's effects on the mediators and b their slopes, the null is ``a @ b = 0``. The
statistic is the least distance from the estimates to that set, in their standard errors. For one
mediator that is the smaller t value: the test of joint significance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special
from scipy.optimize import brentq

from statsmed.analyses import splits
from statsmed.analyses.links import Link, Links
from statsmed.errors import NotApplicableError
from statsmed.estimands.chains import Effect
from statsmed.fitting.record import Record
from statsmed.numerics.linalg import Array, inverse_root, symmetric_root
from statsmed.variance.contrasts import Estimates

#: The first link and the second; None for an effect that the data cannot identify
Factors = tuple[Estimates, Estimates] | None
# The normal deviates between which a p-value is sought: from 1 down to about 1e-88
_LEAST, _MOST = 1e-5, 20.0


def factors(links: Links) -> dict[str, Factors]:
    """By indirect effect, then by average of two splits."""
    record, found = links.record, {}
    if not record.estimand.having("indirect"):
        raise NotApplicableError(
            f"estimand={record.estimand.question.kind!r} has no indirect effect to test. Use "
            "estimand='natural'."
        )
    scores = record.sandwich.scores()
    for view in splits.views(record.estimand):
        arms = {effect.suffix: arm for arm, effect in enumerate(view.having("total"), start=1)}
        for effect in view.having("indirect", "block"):
            contrast = view.contrast(effect.name)
            known = not np.isnan(record.estimates.values(contrast[None])[0])
            found[effect.name] = (
                _secant(record, contrast, scores, *_links(links, effect, arms[effect.suffix]))
                if known
                else None
            )
    return found


def _links(links: Links, effect: Effect, arm: int) -> tuple[Link, Link]:
    """An average of two splits takes the average of their links."""
    question, shift = links.record.estimand.question, links.shift(arm)
    blocks, block = links.basis.term_blocks[links.terms], 0
    if effect.block is not None:
        block = question.blocks.index(effect.block) + 1
    own, ordered = (blocks == block) | (block == 0), bool(block) and question.kind == "paths"
    firsts, seconds = [], []
    split = 0 if question.kind == "four-way" else effect.split
    for held in (0, arm) if split is None else (arm * split,):
        first = shift.take(own)
        if ordered and block > 1:
            earlier = links.passed_on(held, shift, block)
            first = first._replace(
                values=first.values - earlier.values, scores=first.scores - earlier.scores
            )
        firsts.append(first)
        second = links.slopes([held], block if ordered else -1).take(own)
        seconds.append(second._replace(values=np.nan_to_num(second.values)))
    first, second = (
        Link(*(np.mean(part, axis=0) for part in zip(*each, strict=True)))
        for each in (firsts, seconds)
    )
    most = links.record.inference.covariance.max_df
    return first, second._replace(df=np.minimum(second.df * len(seconds), most))


def _secant(record: Record, contrast: Array, scores: Array, first: Link, second: Link) -> Factors:
    """Bring the slopes in line with the fit's own effect, and with its noise given the first link.

    Where the outcome is not linear in the mediators, a slope need not be zero when the effect is.
    """
    a, b = first.estimates, second.estimates
    pull = b.covariance @ a.means
    if not (variance := a.means @ pull) > 0:
        return a, b
    slopes = (
        b.means + pull * (record.estimates.values(contrast[None])[0] - a.means @ b.means) / variance
    )
    left = contrast @ scores - slopes @ first.scores
    spread = contrast @ (np.zeros((len(contrast),) * 2) + record.estimate.spread) @ contrast
    ratio = (left @ left + spread) / variance
    if record.estimand.question.has_dose:
        # The slope is that of all rows, but the effect rests on those near its doses.
        df = np.minimum(second.df, record.estimates.df(contrast[None]))
        b = second._replace(df=df).estimates
    return a, replace(b, means=slopes, covariance=b.covariance * max(ratio, 1))


def pvalue(both: Factors) -> float:
    if both is None:
        return np.nan
    # Each term in the first link's standard errors, so that its units do not matter
    units = np.sqrt(both[0].covariance.diagonal())
    units = np.where(units > 0, units, 1)
    (a, first), (b, second) = _whitened(both[0], 1 / units), _whitened(both[1], units)
    left, sizes, right = np.linalg.svd(first @ second)
    if not sizes[0] > 0:
        return np.nan
    u, v = left.T @ a, right @ b
    df = np.array([link.df(np.eye(len(units))).min() for link in both])

    def excess(z: float) -> float:
        """Each link's errors are widened as from z to t, at the level that is being tried."""
        shrunk = z / np.abs(special.stdtrit(df, special.ndtr(-z)))
        return _distance(u * shrunk[0], v * shrunk[1], sizes) - z

    if excess(_LEAST) <= 0:
        return 1.0
    z = _MOST if excess(_MOST) >= 0 else brentq(excess, _LEAST, _MOST, xtol=1e-10)
    return float(2 * special.ndtr(-z))


def _distance(u: Array, v: Array, sizes: Array) -> float:
    """From standard normal coordinates to the set where ``sizes @ (u * v)`` is zero."""
    squares, signs = np.append(u + v, u - v) ** 2 / 2 + 1e-30, np.append(sizes, -sizes) / sizes[0]
    edge = 1 - 1e-12

    def product(multiplier: float) -> float:
        return signs @ (squares / (1 + multiplier * signs) ** 2)

    # At an edge, the nearest point leaves along an axis on which the estimates have no part.
    crossing = product(-edge) > 0 > product(edge)
    multiplier = (
        brentq(product, -edge, edge, xtol=1e-14) if crossing else np.copysign(edge, product(0))
    )
    distance = squares @ (multiplier * signs / (1 + multiplier * signs))
    return float(np.sqrt(max(distance, 0)))


def _whitened(link: Estimates, scales: Array) -> tuple[Array, Array]:
    """Standard normal coordinates, and the root that undoes them."""
    covariance = link.covariance * np.outer(scales, scales)
    # Few clusters leave it singular, and what lies outside its range still counts in the product.
    covariance += 1e-7 * (np.diag(covariance.diagonal()) - covariance)
    root, inverse = symmetric_root(covariance), inverse_root(covariance)
    return root @ inverse @ (inverse.T @ (link.means * scales)), root
