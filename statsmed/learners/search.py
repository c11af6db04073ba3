"""Choose terms in rounds: add those that the residuals call for, then shrink each by its due."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, lapack
from sklearn.tree import DecisionTreeRegressor

from statsmed.learners.terms import FIRST_WAVE, LINE, SCORE, SURFACE_SIDE, Shapes, Term, sides
from statsmed.numerics.linalg import Array

_ROUNDS = 6
_ADDED_IN_A_ROUND = 12
_INTERACTING_COLUMNS = 12
_UPDATES = 12
_LEAST_NOISE = 1e-6
_LEAST_DEGREES_OF_FREEDOM = 0.02
# The squared z that a tree's split needs. Trees try every cut, so noise alone often reaches 12.
_SPLIT = 20.0
# About the mean squared z at which a term is shrunk to nothing, where that is not one.
_HURDLES = {"surface": 2.0, "box": _SPLIT / 2}

Offer = tuple[float, Term]


@dataclass(frozen=True)
class Ridge:
    """A fit on `terms`. `scales` holds the prior standard deviation of each coefficient."""

    terms: list[Term]
    coefficients: Array
    scales: Array


class Search:
    """The search for a response of mean zero and variance at most one.

    The weights sum to the effective number of rows.
    """

    def __init__(
        self, shapes: Shapes, values: Array, y: Array, weights: Array, rng: np.random.RandomState
    ) -> None:
        self.shapes, self.values, self.y, self.weights, self.rng = shapes, values, y, weights, rng
        self.residuals = y
        self.noise = 1.0
        self.variances: dict[Term, float] = {}

    def run(self) -> Ridge:
        if not len(self.values):
            return Ridge([], np.empty(0), np.empty(0))
        # Lines come first, so that nothing else is asked to imitate them.
        ridge = self._refit(self._best(self._lines(), len(self.y) // 8 + 1))
        for _ in range(_ROUNDS - 1):
            added = self._best([*self._lines(), *self._others()], _ADDED_IN_A_ROUND)
            if not added:
                break
            ridge = self._refit(added)
        return ridge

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
            for above, children in ((False, tree.children_left), (True, tree.children_right)):
                child = children[node]
                boxes[child] = Term("box", path, (*boxes[node].cuts, (tree.threshold[node], above)))
                yield (statistics[child] - _SPLIT) / 2, boxes[child]

    def _refit(self, added: list[Term]) -> Ridge:
        """Ridge regression, with each term's prior variance found by MacKay's fixed point."""
        start = self.variances | dict.fromkeys(added, self.noise / 10)
        if not start:
            return Ridge([], np.empty(0), np.empty(0))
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
        return Ridge(list(start), coefficients, ratios * np.sqrt(self.noise))


def _squared_z(sums: Array, variances: Array) -> Array:
    return sums**2 / np.maximum(variances, 1e-20)


def _evidence(statistics: Array, scales: Array | float = 1.0) -> Array:
    """The log Bayes factor of orthogonal features, given their squared z along the last axis.

    Their prior standard deviations are `scales`, times the best of a few common factors.
    """
    signal = np.square(scales)[..., None] * 4.0 ** np.arange(8)
    gains = statistics[..., None] * signal / (1 + signal) - np.log1p(signal)
    return gains.sum(axis=-2).max(axis=-1) / 2
