"""Omitted-variable bounds on the natural effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from statsmed._options import (
    check_alpha,
    check_choice,
    check_range,
    strict_keywords,
)
from statsmed.analyses.inference import critical_values
from statsmed.analyses.sensitivity import Exposure, bias_factor, equal_strength
from statsmed.design.record import Labels
from statsmed.errors import Note, OptionError
from statsmed.fitting.record import Fit
from statsmed.numerics.linalg import Array
from statsmed.report import figures
from statsmed.report.summary import Summary, interval_header
from statsmed.report.tables import Cell, Table, fixed, number
from statsmed.results import facts
from statsmed.storage.saveable import Saveable
from statsmed.variance.contrasts import combine, standard_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class SensitivityResults(Saveable, saved_as="sensitivity results"):
    """Bounds on the natural direct and indirect effects under a hidden mediator-outcome confounder.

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

    def _limits(self, shift: Array | float, alpha: float) -> Array:
        """Each estimate moved by `shift` times its scale, then outwards by its margin of error."""
        by_scale = np.eye(len(self.scales))[self._exposure.which]
        gradients = np.hstack([self._contrasts, by_scale * np.reshape(shift, (-1, 1))])
        margins = critical_values(alpha, self.df) * standard_errors(gradients, self.covariance)
        return self._estimates + shift * self._scales + np.copysign(margins, shift)

    def _factors_to_lose_significance(self, alpha: float) -> Array:
        signs, factors = np.copysign(1, self._estimates), 0 * self._scales
        for j in np.flatnonzero(self._scales > 0):

            def distance(factor: float, j: int = int(j)) -> float:
                return signs[j] * self._limits(-signs[j] * factor, alpha)[j]

            if distance(0.0) > 0:
                factors[j] = brentq(distance, 0, abs(self._estimates[j]) / self._scales[j])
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
        factor, scales = float(bias_factor(self.cf_y, self.cf_d, self.rho)), self._scales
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
        return pd.DataFrame(columns, self._exposure.effects)

    @property
    def benchmarks(self) -> pd.DataFrame:
        """For each benchmark covariate and effect: cf_y, cf_d, and the bounds they would give."""
        index = pd.MultiIndex.from_product(
            [list(self.strengths), self._exposure.effects], names=["covariate", "effect"]
        )
        which = self._exposure.which
        cf_y, cf_d = np.array([own[which] for own in self.strengths.values()]).reshape(-1, 2).T
        estimates, scales = np.tile([self._estimates, self._scales], len(self.strengths))
        bias = bias_factor(cf_y, cf_d, self.rho) * scales
        columns = {"cf_y": cf_y, "cf_d": cf_d, "lower": estimates - bias, "upper": estimates + bias}
        return pd.DataFrame(columns, index)

    @strict_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """The bounds, the robustness values and the benchmarks."""
        lines = facts.data_facts(self.labels) + facts.method_facts(self.fit)
        lines.append(
            ["Confounder:", f"cf_y = {self.cf_y:g}, cf_d = {self.cf_d:g}, rho = {self.rho:g}"]
        )
        rows: list[list[Cell]] = [
            [str(name), *map(number, row.iloc[:5]), *(fixed(value, 3) for value in row.iloc[5:])]
            for name, row in self.summary_frame(alpha).iterrows()
        ]
        header = ["", "estimate", "lower", "upper", *interval_header(alpha), "RV", "RV (CI)"]
        tables = [Table(lines), Table(rows, header)]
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
        tables.append(facts.meanings_table(self.labels, self._exposure.effects))
        title = "Sensitivity to mediator-outcome confounding"
        return Summary(title, tables, [*remarks, *self.notes])

    @strict_keywords
    def plot_contours(
        self, effect: str = "NIE1", ax: Axes | None = None, *, limit: float | None = None
    ) -> Figure:
        """Plot contours of the bound nearer zero, over cf_d and cf_y from 0 to `limit`."""
        check_choice("effect", effect, self._exposure.effects)
        position, row = self._exposure.effects.index(effect), self.summary_frame().loc[effect]
        if np.isnan(row["estimate"]):
            raise OptionError(f"The data cannot identify {effect}. Choose another effect.")
        points = {"assumed": (self.cf_d, self.cf_y)}
        for name, own in self.strengths.items():
            points[f"as {name}"] = tuple(own[self._exposure.which[position], ::-1])
        if limit is None:
            farthest = max(row["robustness_value"], *(max(point) for point in points.values()))
            limit = float(np.clip(1.5 * farthest, 0.05, 0.95))
        check_range("limit", limit, 0, 1)
        grid = np.linspace(0, limit, 201)
        bias = bias_factor(grid[:, None], grid, self.rho) * self._scales[position]
        side = "Lower" if row["estimate"] >= 0 else "Upper"
        bounds = row["estimate"] - np.copysign(bias, row["estimate"])
        return figures.plot_contours(grid, bounds, points, f"{side} bound on {effect}", ax)
