"""Omitted-variable bounds on the natural effects."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from statsmed._options import (
    check_alpha,
    check_choice,
    check_range,
    listed,
    strict_keywords,
    suggestion,
)
from statsmed.design.record import Design, Labels
from statsmed.errors import EstimationError, Note, OptionError
from statsmed.estimands import CONTRASTS, EFFECTS
from statsmed.numerics.confounding import (
    BiasScale,
    added_strengths,
    as_if_randomised,
    bias_factor,
    equal_strength,
)
from statsmed.numerics.linalg import Array
from statsmed.report import figures
from statsmed.report.summary import Summary, interval_header, meanings_table
from statsmed.report.tables import Cell, Table, fixed, number
from statsmed.results import diagnostics
from statsmed.results.fit import Fit
from statsmed.results.inference import critical_values, standard_errors
from statsmed.results.saveable import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from statsmed.results.mediation import MediationResults

NATURAL = EFFECTS[1:]
# The chain whose cross-world mean each effect holds: Y1M0 is chain 0's, and Y0M1 is chain 1's.
_CHAIN = np.array([0, 1, 1, 0])


@dataclass(frozen=True, repr=False, eq=False)
class SensitivityResults(Saveable):
    """Bounds on NDE0, NDE1, NIE0 and NIE1 under a hidden mediator-outcome confounder.

    Attributes
    ----------
    cf_y, cf_d, rho : float
        The strengths assumed.
    """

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

    @property
    def _estimates(self) -> Array:
        return CONTRASTS[1:] @ self.fit.means

    def _limits(self, shift: Array | float, alpha: float) -> Array:
        """Each estimate moved by `shift` times its scale, then outwards by its margin of error."""
        gradients = np.hstack([CONTRASTS[1:], np.eye(2)[_CHAIN] * np.reshape(shift, (-1, 1))])
        margins = critical_values(alpha, self.df) * standard_errors(gradients, self.covariance)
        return self._estimates + shift * self.scales[_CHAIN] + np.copysign(margins, shift)

    def _factors_to_lose_significance(self, alpha: float) -> Array:
        signs, factors = np.copysign(1, self._estimates), np.zeros(4)
        for j in np.flatnonzero(self.scales[_CHAIN]):

            def distance(factor: float, j: int = int(j)) -> float:
                return signs[j] * self._limits(-signs[j] * factor, alpha)[j]

            if distance(0.0) > 0:
                factors[j] = brentq(distance, 0, abs(self._estimates[j]) / self.scales[_CHAIN[j]])
        return factors

    @strict_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The bounds by effect.

        ``ci_lower`` and ``ci_upper`` add sampling error to ``lower`` and ``upper``, with
        ``alpha / 2`` on each side, so that at zero strength they are the fit's own interval.
        ``robustness_value`` is the common value of cf_y and cf_d at which a bound reaches zero,
        and ``robustness_value_ci`` that at which a confidence limit does.
        """
        check_alpha(alpha)
        factor, scales = float(bias_factor(self.cf_y, self.cf_d, self.rho)), self.scales[_CHAIN]
        with np.errstate(divide="ignore", invalid="ignore"):
            to_zero = np.abs(self._estimates) / scales
        columns = {
            "estimate": self._estimates,
            "lower": self._estimates - factor * scales,
            "upper": self._estimates + factor * scales,
            "ci_lower": self._limits(-factor, alpha),
            "ci_upper": self._limits(factor, alpha),
            "robustness_value": equal_strength(to_zero, self.rho),
            "robustness_value_ci": equal_strength(
                self._factors_to_lose_significance(alpha), self.rho
            ),
        }
        return pd.DataFrame(columns, list(NATURAL))

    @property
    def benchmarks(self) -> pd.DataFrame:
        """For each benchmark covariate and effect: cf_y, cf_d, and the bounds they would give."""
        index = pd.MultiIndex.from_product(
            [list(self.strengths), NATURAL], names=["covariate", "effect"]
        )
        cf_y, cf_d = np.array([own[_CHAIN] for own in self.strengths.values()]).reshape(-1, 2).T
        estimates, scales = np.tile([self._estimates, self.scales[_CHAIN]], len(self.strengths))
        bias = bias_factor(cf_y, cf_d, self.rho) * scales
        columns = {"cf_y": cf_y, "cf_d": cf_d, "lower": estimates - bias, "upper": estimates + bias}
        return pd.DataFrame(columns, index)

    @strict_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """The bounds, the robustness values and the benchmarks."""
        facts = diagnostics.data_facts(self.labels) + diagnostics.method_facts(self.fit)
        facts.append(
            ["Confounder:", f"cf_y = {self.cf_y:g}, cf_d = {self.cf_d:g}, rho = {self.rho:g}"]
        )
        rows: list[list[Cell]] = [
            [str(name), *map(number, row.iloc[:5]), *(fixed(value, 3) for value in row.iloc[5:])]
            for name, row in self.summary_frame(alpha).iterrows()
        ]
        header = ["", "estimate", "lower", "upper", *interval_header(alpha), "RV", "RV (CI)"]
        tables = [Table(facts), Table(rows, header)]
        if self.strengths:
            rows = [
                [*names, fixed(cf_y, 3), fixed(cf_d, 3), number(lower), number(upper)]
                for names, cf_y, cf_d, lower, upper in self.benchmarks.itertuples()
            ]
            header = ["", "", "cf_y", "cf_d", "lower", "upper"]
            tables.append(Table(rows, header, "A confounder as strong as an observed covariate"))
        remarks = [
            "RV is the common value of cf_y and cf_d at which a bound reaches zero; RV (CI) is "
            "that at which a confidence limit does.",
            "The bounds do not cover a confounder that the treatment affects, nor one that "
            "confounds the treatment itself.",
        ]
        tables.append(meanings_table(NATURAL))
        title = "Sensitivity to mediator-outcome confounding"
        return Summary(title, tables, [*remarks, *self.notes])

    @strict_keywords
    def plot_contours(
        self, effect: str = "NIE1", ax: Axes | None = None, *, limit: float | None = None
    ) -> Figure:
        """Plot contours of the bound nearer zero, over cf_d and cf_y from 0 to `limit`."""
        check_choice("effect", effect, NATURAL)
        position, row = NATURAL.index(effect), self.summary_frame().loc[effect]
        points = {"assumed": (self.cf_d, self.cf_y)}
        for name, own in self.strengths.items():
            points[f"as {name}"] = (own[_CHAIN[position], 1], own[_CHAIN[position], 0])
        if limit is None:
            farthest = max(row["robustness_value"], *(max(point) for point in points.values()))
            limit = float(np.clip(1.5 * farthest, 0.05, 0.95))
        check_range("limit", limit, 0, 1)
        grid = np.linspace(0, limit, 201)
        bias = bias_factor(grid[:, None], grid, self.rho) * self.scales[_CHAIN[position]]
        side = "Lower" if row["estimate"] >= 0 else "Upper"
        bounds = row["estimate"] - np.copysign(bias, row["estimate"])
        return figures.plot_contours(grid, bounds, points, f"{side} bound on {effect}", ax)


def run_sensitivity(
    results: MediationResults, cf_y: float, cf_d: float, rho: float, benchmark: str | Sequence[str]
) -> SensitivityResults:
    check_range("cf_y", cf_y, 0, 1, "[]")
    check_range("cf_d", cf_d, 0, 1, "[)")
    check_range("rho", rho, -1, 1, "[]")
    sandwich, fit = results._sandwich(), results._fit
    scales = [BiasScale.of(chain, fit.method.family) for chain in sandwich.estimate.chains]
    scores = sandwich.scores(np.array([scale.influence() for scale in scales]))
    named = _benchmark_columns(results.model.design, benchmark)
    strengths = {name: _strengths(results, name, columns) for name, columns in named.items()}
    notes = results._notes
    if any(report.tolerance or report.clipped for report in fit.reports):
        text = "Tolerances and trimming shrink the weights, so these bounds err on the narrow side."
        notes.append(Note(text))
    capped = [name for name, own in strengths.items() if own.max() > 1]
    if capped:
        text = (
            f"No confounder can explain as much of the outcome as {listed(capped)}: less than that "
            "is left unexplained. The benchmark's cf_y is capped at 1."
        )
        notes.append(Note(text))
    return SensitivityResults(
        float(cf_y),
        float(cf_d),
        float(rho),
        np.array([scale.value for scale in scales]),
        scores @ scores.T,
        results.df.to_numpy()[1:],
        {name: np.minimum(own, 1) for name, own in strengths.items()},
        fit,
        results.model.labels,
        tuple(notes),
    )


def _benchmark_columns(design: Design, benchmark: Any) -> dict[str, set[str]]:
    """The basis columns of each covariate named."""
    if benchmark is None:
        return {}
    several = isinstance(benchmark, Iterable) and not isinstance(benchmark, str)
    found = {}
    for name in benchmark if several else [benchmark]:
        columns = design.columns_of(name) if isinstance(name, str) else set()
        variables = [design.origins[column][1:] for column in columns]
        if all(set(own) & set(design.mediator_variables) for own in variables):
            raise OptionError(
                f"benchmark {name!r} is not a covariate of the model. "
                + suggestion(name, design.labels.covariates)
            )
        found[name] = columns
    return found


def _strengths(results: MediationResults, name: str, columns: set[str]) -> Array:
    estimate, method = results._estimate(), results._fit.method
    if estimate.sample.scores is not None:
        raise OptionError("Known scores cannot be refitted without a covariate. Omit benchmark.")
    try:
        sample = as_if_randomised(estimate.chains)
        return added_strengths(sample, method.scheme, method.family, columns)
    except EstimationError as error:
        error.args = (f"In refitting for the benchmark {name!r}: {error}",)
        raise
