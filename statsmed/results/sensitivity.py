"""Omitted-variable bounds on the natural effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from statsmed._options import check_alpha, check_choice, check_range, strict_keywords
from statsmed.analyses import scales as scaling
from statsmed.analyses.benchmarks import multiple_of
from statsmed.analyses.error_correlation import correlation_frame
from statsmed.analyses.inference import critical_values
from statsmed.analyses.sensitivity import Exposure, bias_factor, equal_strength
from statsmed.design.record import Labels
from statsmed.errors import Note, OptionError
from statsmed.fitting.record import Fit
from statsmed.numerics.linalg import Array
from statsmed.report import figures
from statsmed.report.labels import effect_label, term_label
from statsmed.report.names import ARM
from statsmed.results import choosing, facts, sensitivity_summary
from statsmed.results.surface import Parts, Shown
from statsmed.results.words import worded
from statsmed.storage.saveable import Saveable
from statsmed.variance.contrasts import combine, standard_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def benchmark_label(name: str, named: Mapping[str, str]) -> str:
    plain = multiple_of(name)[1]
    return named.get(name, name.removesuffix(plain) + term_label(plain, named))


@dataclass(frozen=True, repr=False, eq=False)
class SensitivityResults(Shown, Saveable, saved_as="sensitivity results"):
    """Bounds on the natural direct and indirect effects under a hidden mediator-outcome confounder.

    Attributes
    ----------
    cf_y : float
        The assumed share of the outcome's residual variance that the confounder explains.
    cf_d : float
        The assumed share of the mean squared weight that would come from it.
    rho : float
        The assumed correlation of its two effects.
    """

    _heading = "Sensitivity to mediator-outcome confounding"

    cf_y: float
    cf_d: float
    rho: float
    scales: Array
    covariance: Array
    df: Array
    strengths: dict[str, Array]
    fit: Fit
    labels: Labels
    notes: tuple[Note, ...]
    #: By benchmark, the change in each mean without it. Files of version 1 have none.
    changes: dict[str, Array]
    #: The covariance, in words
    inference: str
    #: Whether the user gave both strengths
    chosen: bool
    #: What `error_correlation` rests on, where it applies
    correlations: dict[str, Array]

    def _gist(self) -> str:
        return self._assumed

    @property
    def _assumed(self) -> str:
        return f"cf_y = {self.cf_y:g}, cf_d = {self.cf_d:g}, rho = {self.rho:g}"

    def _method_facts(self) -> facts.Lines:
        return facts.method_facts(self.fit)

    @property
    def _exposure(self) -> Exposure:
        return Exposure.of(self.labels.estimand)

    @property
    def _contrasts(self) -> Array:
        return np.array(list(map(self.labels.estimand.contrast, self._exposure.effects)))

    @property
    def _estimates(self) -> Array:
        return combine(self._contrasts, self.fit.means)

    @property
    def _scales(self) -> Array:
        """By effect."""
        return self.scales[self._exposure.which]

    def _moved(self, shift: Array | float, scale: str) -> tuple[Array, Array, Array]:
        """Linked estimates, errors and df, with each effect moved by `shift` times its S.

        A mean that is moved out of the scale's range leaves its effect infinite.
        """
        scaling.require_range(self.fit.means, scale, self.labels)
        exposure, shifts = self._exposure, np.reshape(shift, (-1, 1))
        exposed = np.eye(len(self.fit.means))[exposure.means][exposure.which] * self._contrasts
        means = self.fit.means + exposed * shifts * self._scales[:, None]
        outside = scaling.out_of_range(means, scale)
        values, slopes = scaling.link(np.where(outside, self.fit.means, means), scale)
        values = np.where(self._contrasts != 0, self._contrasts * values, 0).sum(axis=1)
        by_scale = np.eye(len(self.scales))[exposure.which] * shifts
        by_scale = by_scale * (np.abs(exposed) * slopes).sum(axis=1, keepdims=True)
        errors = standard_errors(np.hstack([self._contrasts * slopes, by_scale]), self.covariance)
        return np.where(outside.any(axis=1), np.copysign(np.inf, shift), values), errors, self.df

    def _limits(self, shift: Array | float, alpha: float, scale: str = "difference") -> Array:
        """Each moved estimate, then outwards by its margin of error."""
        values, errors, df = self._moved(shift, scale)
        margins = np.where(np.isinf(values), 0, critical_values(alpha, df) * errors)
        return scaling.unlinked(values + np.copysign(margins, shift), scale)

    def _bound(self, shift: Array | float, scale: str) -> Array:
        return scaling.unlinked(self._moved(shift, scale)[0], scale)

    def _ranges(self, factor: Array | float, alpha: float, scale: str) -> dict[str, Array]:
        return {
            "lower": self._bound(-factor, scale),
            "upper": self._bound(factor, scale),
            "ci_lower": self._limits(-factor, alpha, scale),
            "ci_upper": self._limits(factor, alpha, scale),
        }

    def _change(self, name: str, scale: str) -> Array:
        """In the linked effects. NaN if it is unknown, or leaves the scale's range."""
        means = self.fit.means + self.changes.get(name, np.nan)
        means = np.where(scaling.out_of_range(means, scale), np.nan, means)
        without, own = (scaling.link(each, scale)[0] for each in (means, self.fit.means))
        return combine(self._contrasts, without - own)

    def _factors_to_lose_significance(self, alpha: float) -> Array:
        signs, factors = np.copysign(1, self._estimates), 0 * self._scales
        for j in np.flatnonzero(self._scales > 0):

            def distance(factor: float, j: int = int(j)) -> float:
                return signs[j] * self._limits(-signs[j] * factor, alpha)[j]

            if distance(0.0) > 0:
                factors[j] = brentq(distance, 0, abs(self._estimates[j]) / self._scales[j])
        return factors

    @strict_keywords
    def summary_frame(self, alpha: float = 0.05, *, scale: str = "difference") -> pd.DataFrame:
        """The bounds by effect.

        ``ci_lower`` and ``ci_upper`` add sampling error to ``lower`` and ``upper``, with
        ``alpha / 2`` on each side, so that at zero strength they are the fit's own interval.
        ``robustness_value`` is the common value of cf_y and cf_d at which a bound reaches zero,
        and ``robustness_value_ci`` that at which a confidence limit does. Those two are the same
        on every `scale`, and the degrees of freedom are always those of the differences.
        """
        check_alpha(alpha)
        factor, scales = float(bias_factor(self.cf_y, self.cf_d, self.rho)), self._scales
        with np.errstate(divide="ignore", invalid="ignore"):
            to_zero = np.abs(self._estimates) / scales
        columns = {
            "estimate": self._bound(0.0, scale),
            **self._ranges(factor, alpha, scale),
            "robustness_value": equal_strength(to_zero, self.rho),
            "robustness_value_ci": equal_strength(
                self._factors_to_lose_significance(alpha), self.rho
            ),
        }
        return pd.DataFrame(columns, self._exposure.effects)

    @property
    def benchmarks(self) -> pd.DataFrame:
        """`benchmark_frame`, with 95% limits."""
        return self.benchmark_frame()

    @strict_keywords
    def benchmark_frame(self, alpha: float = 0.05, *, scale: str = "difference") -> pd.DataFrame:
        """For each benchmark and effect: cf_y, cf_d, and what a confounder that strong could do.

        ``lower`` and ``upper`` are the bounds, and ``ci_lower`` and ``ci_upper`` add sampling
        error, taking the strengths as known. ``change`` is the estimate without the covariates
        less the estimate with them, or over it on a ratio scale; a multiple repeats that of its
        covariates. The summary marks a change that takes the estimate out of the bounds.
        """
        check_alpha(alpha)
        scaling.require_range(self.fit.means, scale, self.labels)
        exposure, parts = self._exposure, []
        for name, own in self.strengths.items():
            cf_y, cf_d = own[exposure.which].T
            ranges = self._ranges(bias_factor(cf_y, cf_d, self.rho), alpha, scale)
            change = scaling.unlinked(self._change(name, scale), scale)
            parts.append([cf_y, cf_d, *ranges.values(), change])
        index = pd.MultiIndex.from_product(
            [list(self.strengths), exposure.effects], names=["covariate", "effect"]
        )
        names = ["cf_y", "cf_d", "lower", "upper", "ci_lower", "ci_upper", "change"]
        return pd.DataFrame(np.hstack(parts).T if parts else None, index, names, dtype=float)

    def _exceeding(self, scale: str) -> list[bool]:
        """For each row of `benchmark_frame`, whether the change leaves the bounds."""
        (centre, errors, _), marks = self._moved(0.0, scale), []
        for name, own in self.strengths.items():
            cf_y, cf_d = own[self._exposure.which].T
            factor = bias_factor(cf_y, cf_d, self.rho)
            lower, upper = (self._moved(sign * factor, scale)[0] for sign in (-1, 1))
            # The last digits of a change are the solver's rounding.
            without, slack = centre + self._change(name, scale), 1e-6 * errors
            marks += ((without < lower - slack) | (without > upper + slack)).tolist()
        return marks

    def _parts(self, alpha: float, scale: str) -> Parts:
        marks = self.benchmark_frame(alpha, scale=scale).assign(exceeds=self._exceeding(scale))
        yield ["Confounder:", self._assumed + " (a placeholder: choose yours)" * (not self.chosen)]
        yield from sensitivity_summary.strengths_in_words(self.cf_y, self.cf_d, self.rho)
        yield sensitivity_summary.bounds_table(self.summary_frame(alpha, scale=scale), alpha)
        yield from sensitivity_summary.benchmark_tables(marks, alpha)
        yield from sensitivity_summary.correlation_tables(correlation_frame([self.correlations]))
        yield facts.meanings_table(self.labels, self._exposure.effects)
        yield from map(Note, sensitivity_summary.remarks(marks, scaling.is_ratio(scale)))

    def _notes(self) -> list[Note]:
        return list(self.notes)

    @strict_keywords
    def plot_contours(
        self,
        effect: str = "NIE1",
        ax: Axes | None = None,
        *,
        limit: float | None = None,
        quantity: str = "bound",
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        arm: Any = None,
        words: bool = False,
    ) -> Figure:
        """Plot contours of the bound nearer zero, over cf_d and cf_y.

        Points mark the benchmarks, and the strengths that you gave, if you gave both.

        Parameters
        ----------
        effect : str
        ax : matplotlib Axes, optional
        limit : float, optional
            Where both axes end.
        quantity : {"bound", "confidence_limit"}
            The bound itself, or its confidence limit, which is zero where significance is lost.
        alpha : float
        labels : dict, optional
            The text to show for the effect and the benchmarks.
        arm, words
            As for `statsmed.table`.
        """
        plain = [ARM.sub("", name) for name in self._exposure.effects]
        check_choice("effect", effect, [*plain, *self._exposure.effects])
        shown = choosing.choose(self.labels.estimand, effect, arm)
        if len(shown.names) > 1:
            raise OptionError(f"A plot shows one arm. Give arm=, or effect={shown.names[0]!r}.")
        (effect,) = shown.names
        check_choice("quantity", quantity, ("bound", "confidence_limit"))
        position, row = self._exposure.effects.index(effect), self.summary_frame(alpha).loc[effect]
        if np.isnan(row["estimate"]):
            raise OptionError(f"The data cannot identify {effect}. Choose another effect.")
        named = worded(facts.read_labels(labels, self.labels), words, shown)
        points = {"assumed": (self.cf_d, self.cf_y)} if self.chosen else {}
        for name, own in self.strengths.items():
            cf_y, cf_d = own[self._exposure.which[position]]
            points[f"as {benchmark_label(name, named)}"] = cf_d, cf_y
        if limit is None:
            farthest = max([row["robustness_value"], *map(max, points.values())])
            limit = float(np.clip(1.5 * farthest, 0.05, 0.95))
        check_range("limit", limit, 0, 1)
        grid, sign = np.linspace(0, limit, 201), 1.0 if row["estimate"] >= 0 else -1.0
        factors, bound = bias_factor(grid[:, None], grid, self.rho), quantity == "bound"
        knots = np.linspace(0, 1, 101) ** 2 * factors.max()
        moved = [
            self._bound(k, "difference") if bound else self._limits(k, alpha) for k in -sign * knots
        ]
        values = np.interp(factors, knots, [each[position] for each in moved])
        name, level = effect_label(effect, named), facts.level(alpha)
        what, side = quantity.replace("_", " "), "Lower" if sign > 0 else "Upper"
        title = f"{side} {what if bound else f'{level} {what}'} on {name}"
        remark = f"{name} is not significant to begin with: its {level} interval holds zero."
        remark *= not row["robustness_value_ci"] > 0
        return figures.plot_contours(grid, values, points, title, ax, quantity=what, remark=remark)
