"""Choose terms in rounds: add those that the residuals call for, then shrink each by its due."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import cholesky, lapack
from sklearn.tree import DecisionTreeRegressor

from statsmed.learners.terms import (
    FIRST_WAVE,
    LINE,
    SCORE,
    SURFACE_SIDE,
    Shapes,
    Term,
    ramps,
    sides,
)
from statsmed.numerics.linalg import Array

_PASSES = 2
_ROUNDS = 5
_ADDED_IN_A_ROUND = 12
_INTERACTING_COLUMNS = 12
_UPDATES = 12
_LEAST_NOISE = 1e-6
_LEAST_DEGREES_OF_FREEDOM = 0.02
# The squared z that a tree's split needs. Trees try every cut, so noise alone often reaches 12.
_SPLIT = 20.0
# About the mean squared z at which a term is shrunk to nothing, where that is not one.
_HURDLES = {"surface": 2.0, "box": _SPLIT / 2}
_CUTS = 32
_STEPS_IN_A_COLUMN = 4
# Prices in log Bayes factors. Thresholds seldom come alone, so all columns share the larger one.
_ANY_STEPS = 4.0
_EACH_STEP = 1.5

Offer = tuple[float, Term]


class Search:
    """The search for a response of mean zero and variance at most one.

    The weights sum to the effective number of rows. `parts` holds each term's share of the fit, and
    `leading` the columns that may interact or step, with the price of a new term in each.
    """

    def __init__(
        self, shapes: Shapes, values: Array, y: Array, weights: Array, rng: np.random.RandomState
    ) -> None:
        self.shapes, self.values, self.y, self.weights, self.rng = shapes, values, y, weights, rng
        self.residuals = y
        self.noise = 1.0
        self.variances: dict[Term, float] = {}
        self.parts: dict[Term, Array] = {}
        self.leading: dict[int, float] = {}

    def run(self) -> dict[Term, float]:
        """The chosen terms, with the prior variance of their coefficients."""
        if not len(self.values):
            return {}
        # Lines come first, so that nothing else is asked to imitate them.
        self._refit(self._best(self._lines(), len(self.y) // 8 + 1))
        for _ in range(_PASSES):
            self._grow()
            if steps := self._steps():
                self._refit(steps)
            if not any(term.edges for term in self.variances):
                break
            self._place_edges()
            self._refit([])
        return self.variances

    def _grow(self) -> None:
        for _ in range(_ROUNDS):
            added = self._best([*self._lines(), *self._others()], _ADDED_IN_A_ROUND)
            if not added:
                break
            self._refit(added)

    def _best(self, offers: list[Offer], most: int) -> list[Term]:
        """An offer has a term's log Bayes factor, less the price of having looked at so many."""
        new = [(gain, term) for gain, term in offers if gain > 0 and term not in self.variances]
        return [term for _, term in sorted(new, key=lambda offer: -offer[0])[:most]]

    def _line_statistics(self) -> Array:
        sums = self.values[:, :, LINE] @ (self.weights * self.residuals)
        return sums**2 / (self.noise * self.weights.sum())

    def _lines(self) -> list[Offer]:
        # The price is negative for a few columns, which therefore all enter.
        gains = _evidence(self._line_statistics()[:, None]) - 1.5 * np.log(len(self.values) / 10)
        return [(gain, Term("lines", (j,))) for j, gain in enumerate(gains)]

    def _others(self) -> Iterator[Offer]:
        k = len(self.values)
        # Many slopes, each too weak to be found alone.
        yield float(_evidence(self._line_statistics())) - 2, Term("lines", tuple(range(k)))

        used = np.zeros(k, bool)
        used[[j for term in self.variances if len(term.columns) <= 2 for j in term.columns]] = True
        prices = np.where(used, np.log(max(used.sum(), 1)), np.log(k) + 2)
        pulls = self.weights * self.residuals
        # Sandwich variances: unequal noise would otherwise pass for curvature.
        statistics = _squared_z(pulls @ self.values, pulls**2 @ self.values**2)
        scores = _evidence(statistics[:, [SCORE]]) - prices
        curves = _evidence(statistics[:, FIRST_WAVE:], self.shapes.wave_scales) - prices
        for j in np.flatnonzero(np.maximum(scores, curves) > 0).tolist():
            yield scores[j], Term("score", (j,))
            yield curves[j], Term("curve", (j,))

        leading = sorted(np.lexsort((-curves, ~used))[:_INTERACTING_COLUMNS].tolist())
        self.leading = {j: prices[j] for j in leading}
        yield from self._pairs(leading, prices, pulls)
        yield from self._boxes(leading)

    def _pairs(self, columns: list[int], prices: Array, pulls: Array) -> Iterator[Offer]:
        flat = np.hstack(list(sides(self.values, columns)))
        pulled = flat * pulls[:, None]
        statistics = _squared_z(flat.T @ pulled, (flat**2).T @ pulled**2)
        left, right = np.triu_indices(len(columns), 1)
        by_pair = statistics.reshape((len(columns), SURFACE_SIDE) * 2)[left, :, right]
        by_pair = by_pair.reshape(len(left), SURFACE_SIDE**2)
        pairs = np.array(columns)[np.column_stack([left, right])]
        first, second = self.shapes.side_scales[pairs.T]
        scales = (first[:, :, None] * second[:, None, :]).reshape(by_pair.shape)
        price = prices[pairs].sum(axis=1) - np.log(2)
        products = _evidence(by_pair[:, :1]) - price
        surfaces = _evidence(by_pair[:, 1:], scales[:, 1:]) - price
        for i in np.flatnonzero(np.maximum(products, surfaces) > 0):
            yield products[i], Term("product", tuple(pairs[i]))
            yield surfaces[i], Term("surface", tuple(pairs[i]))

    def _boxes(self, columns: list[int]) -> Iterator[Offer]:
        """The nodes of a small tree grown on the residuals."""
        grower = DecisionTreeRegressor(
            max_leaf_nodes=6,
            min_samples_leaf=5,
            min_impurity_decrease=_SPLIT * self.noise / self.weights.sum(),
            random_state=self.rng,
        )
        tree = grower.fit(self.values[columns, :, SCORE].T, self.residuals, self.weights).tree_
        statistics = tree.value.ravel() ** 2 * tree.weighted_n_node_samples / self.noise
        boxes = {0: Term("box", ())}
        for node in np.flatnonzero(tree.children_left >= 0).tolist():
            path = (*boxes[node].columns, columns[tree.feature[node]])
            for side, children in ((-1, tree.children_left), (1, tree.children_right)):
                child, cut = children[node], tree.threshold[node]
                boxes[child] = Term("box", path, (*boxes[node].edges, (cut, cut + side * 1e-9)))
                yield (statistics[child] - _SPLIT) / 2, boxes[child]

    def _steps(self) -> list[Term]:
        """Steps for the columns in which they beat a curve, in place of those they had.

        The residuals would not show them, since a curve takes up most of a jump.
        """
        staircases = [self._staircase(j) for j in self.leading]
        if sum(gain for gain, _ in staircases) < _ANY_STEPS:
            return []
        steps = [step for _, own in staircases for step in own]
        stepped = [set(step.columns) for step in steps]
        for term in list(self.variances):
            if term.edges and set(term.columns) in stepped:
                del self.variances[term]
        return steps

    def _staircase(self, j: int) -> tuple[float, list[Term]]:
        """The best steps in a column, with their log Bayes factor against its smooth shapes."""
        shapes, n = self.values[j], self.weights.sum()
        ordered = np.sort(shapes[:, SCORE])
        cuts = np.unique(ordered[len(ordered) * np.arange(1, _CUTS) // _CUTS])
        cuts = cuts[cuts < ordered[-1]]
        if len(cuts) < 2:
            return 0, []
        above = ordered[ordered.searchsorted(cuts, "right")]
        own = sum(part for term, part in self.parts.items() if set(term.columns) == {j})
        pulls = self.weights * (self.residuals + own) / np.sqrt(self.noise)

        statistics = (pulls @ shapes) ** 2 / n
        line, score = np.maximum(_evidence(statistics[:FIRST_WAVE, None]), 0)
        curve = score + _evidence(statistics[FIRST_WAVE:], self.shapes.wave_scales[j])
        gain = -max(curve, max(line, score) + self.leading[j])

        # Forward selection, in which the line and the score take part at no price.
        features = np.column_stack([shapes[:, :FIRST_WAVE], shapes[:, [SCORE]] > cuts])
        features -= self.weights @ features / n
        gram, sums = (features.T * self.weights) @ features, pulls @ features
        prices = _EACH_STEP * (np.arange(len(sums)) >= FIRST_WAVE)
        steps: list[Term] = []
        found = [(0.0, steps)]
        for _ in range(_STEPS_IN_A_COLUMN):
            sizes = np.abs(gram.diagonal()) + 1e-6
            statistics = sums**2 / sizes
            best = (statistics / 2 - prices).argmax()
            gain += _evidence(statistics[[best]]) - prices[best]
            slopes = gram[best] / sizes[best]
            gram, sums = gram - np.outer(slopes, gram[best]), sums - slopes * sums[best]
            if (cut := best - FIRST_WAVE) >= 0:
                steps = [*steps, Term("step", (j,), ((cuts[cut], above[cut]),))]
            if steps:
                found.append((gain, steps))
        return max(found, key=lambda offer: offer[0])

    def _place_edges(self) -> None:
        """Turn each edge into a ramp between the quartiles of its cut's posterior distribution."""
        residuals = self.residuals
        for term in [term for term in self.variances if term.edges]:
            scores, edges = self.values[list(term.columns), :, SCORE], list(term.edges)
            part, inside = self.parts[term], ramps(scores, edges).prod(axis=0)
            height = part[inside.argmax()] - part[inside.argmin()]
            for i, score in enumerate(scores):
                factors, side = ramps(scores, edges), np.sign(edges[i][1] - edges[i][0])
                jumps = height * np.delete(factors, i, axis=0).prod(axis=0)
                bare = residuals + jumps * factors[i]
                levels, level = np.unique(side * score, return_inverse=True)
                # What the sum of squares rises by as each further level is left outside.
                losses = np.bincount(level, self.weights * jumps * (2 * bare - jumps)).cumsum()[:-1]
                chances = np.exp((losses.min() - losses) / (2 * self.noise)).cumsum()
                first, last = chances.searchsorted(chances[-1] * np.array([0.25, 0.75]))
                edges[i] = side * levels[first], side * levels[last + 1]
                residuals = bare - jumps * ramps(scores, edges)[i]
            self.variances[replace(term, edges=tuple(edges))] = self.variances.pop(term)

    def _refit(self, added: list[Term]) -> None:
        """Ridge regression, with each term's prior variance found by MacKay's fixed point."""
        start = self.variances | dict.fromkeys(added, self.noise / 10)
        if not start:
            return
        n, root = self.weights.sum(), np.sqrt(self.weights)
        blocks = [term.features(self.shapes, self.values) for term in start]
        owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        features = np.hstack(blocks)
        features -= self.weights @ features / n
        weighted = features * root[:, None]
        gram, moments = weighted.T @ weighted, (root * self.y) @ weighted
        total = self.weights @ self.y**2

        hurdles = np.array([_HURDLES.get(term.kind, 1.0) for term in start])
        variances = np.array(list(start.values()))
        for _ in range(_UPDATES):
            # The cap keeps the system definite when terms are collinear and there is no noise.
            ratios = np.sqrt(np.minimum(variances[owner] / self.noise, 1e10 / n))
            system = gram * ratios * ratios[:, None] + np.eye(len(gram))
            inverse, _ = lapack.dtrtri(cholesky(system, lower=True, check_finite=False), lower=True)
            coefficients = ratios * (inverse.T @ (inverse @ (ratios * moments)))
            degrees = np.bincount(owner, 1 - (inverse**2).sum(axis=0))
            variances = np.bincount(owner, coefficients**2) / np.maximum(degrees, 1e-9) / hurdles
            squares = total - coefficients @ (2 * moments - gram @ coefficients)
            self.noise = max(squares / max(n - 1 - degrees.sum(), 1), _LEAST_NOISE)

        self.residuals = self.y - features @ coefficients
        self.variances = {
            term: variance
            for term, variance, used in zip(start, variances, degrees, strict=True)
            if used > _LEAST_DEGREES_OF_FREEDOM
        }
        self.parts = {
            term: features[:, owner == i] @ coefficients[owner == i] for i, term in enumerate(start)
        }


def _squared_z(sums: Array, variances: Array) -> Array:
    return sums**2 / np.maximum(variances, 1e-20)


def _evidence(statistics: Array, scales: Array | float = 1.0) -> Array:
    """The log Bayes factor of orthogonal features, given their squared z along the last axis.

    Their prior standard deviations are `scales`, times the best of a few common factors.
    """
    signal = np.square(scales)[..., None] * 4.0 ** np.arange(8)
    gains = statistics[..., None] * signal / (1 + signal) - np.log1p(signal)
    return gains.sum(axis=-2).max(axis=-1) / 2
