"""statsmodels' results interface, for five effects that are contrasts of four means."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from statsmed._options import check_choice, strict_keywords
from statsmed.errors import NotApplicableError, OptionError
from statsmed.estimands import CONTRASTS, EFFECTS, MEANS
from statsmed.numerics.linalg import Array
from statsmed.report import figures
from statsmed.results import ratios
from statsmed.results.inference import NO_ESTIMATE, joint_test, standard_errors, tidy
from statsmed.results.saveable import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from statsmed.models.base import MediationModel


class _NoSuchAttribute(NotApplicableError, AttributeError):
    """Lets hasattr() answer False."""


class EffectResults(Saveable, LikelihoodModelResults):
    """Estimates, tests and intervals for ATE, NDE0, NDE1, NIE0 and NIE1.

    Every contrast has its own degrees of freedom, and all methods here agree on them.
    """

    scale = 1.0
    df_model = 3

    def __init__(self, model: MediationModel, means: Array, covariance: Array, use_t: bool) -> None:
        # The parent's constructor would store `params`, which here is derived.
        self.model = model
        self._means = means
        self._covariance = covariance
        self._use_t = use_t

    def _df(self, contrasts: Array) -> Array:
        """The degrees of freedom of contrasts of the means."""
        raise NotImplementedError

    def _log_effects(self, scale: str) -> tuple[Array, Array, Array]:
        """Estimates, standard errors and degrees of freedom on a log scale."""
        estimates, gradients = ratios.log_effects(
            self._means, scale, self.model.labels.outcome_range
        )
        return estimates, standard_errors(gradients, self._covariance), self._df(gradients)

    def _tidy(self, contrasts: Array, names: tuple[str, ...], alpha: float) -> pd.DataFrame:
        errors = standard_errors(contrasts, self._covariance)
        return tidy(contrasts @ self._means, errors, self._df(contrasts), alpha, list(names))

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.model.nobs

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t quantiles rather than normal ones."""
        return self._use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        raise OptionError("use_t is fixed. Pass it to fit() or to get_robustcov_results().")

    @property
    def params(self) -> pd.Series:
        """The five effects."""
        return pd.Series(CONTRASTS @ self._means, list(EFFECTS))

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(standard_errors(CONTRASTS, self._covariance), list(EFFECTS))

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over standard errors."""
        return self.summary_frame()["statistic"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for no effect."""
        return self.summary_frame()["pvalue"].rename(None)

    @property
    def df(self) -> pd.Series:
        """Each effect's degrees of freedom; infinite with normal quantiles."""
        return pd.Series(self._df(CONTRASTS), list(EFFECTS))

    @property
    def df_resid(self) -> float:
        """The smallest of `df`, for tools that expect one number."""
        return float(self.df.min())

    @property
    def normalized_cov_params(self) -> Array:
        covariance = CONTRASTS @ self._covariance @ CONTRASTS.T
        return (covariance + covariance.T) / 2

    @property
    def potential_outcomes(self) -> pd.DataFrame:
        """The tidy frame of the four means, with 95% intervals."""
        return self._tidy(np.eye(4), MEANS, 0.05)

    @strict_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    @strict_keywords
    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the effects, of rank three. The arguments are statsmodels'."""
        given = None if cov_p is None else np.asarray(cov_p)
        try:
            covariance = super().cov_params(r_matrix, column, scale, given, other)
        except (ValueError, IndexError, TypeError) as error:
            raise OptionError(
                f"Cannot read the arguments of cov_params ({error}). Give a matrix with five "
                "columns, or positions in column; to select by name, use cov_params().loc."
            ) from error
        if r_matrix is None and column is None:
            return pd.DataFrame(covariance, list(EFFECTS), list(EFFECTS))
        return covariance

    @strict_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, with columns estimate, std_err, statistic, pvalue, ci_lower, ci_upper."""
        return self._tidy(CONTRASTS, EFFECTS, alpha)

    @strict_keywords
    def effects(self, scale: str = "difference", alpha: float = 0.05) -> pd.DataFrame:
        """The tidy frame as differences, ratios or odds ratios of the four means.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}
            For ratios, the test and the interval are built on the log scale, and ``std_err``
            is the ratio times the standard error of its logarithm.
        alpha : float
        """
        check_choice("scale", scale, ("difference", "ratio", "odds_ratio"))
        if scale == "difference":
            return self.summary_frame(alpha)
        return ratios.exponentiate(tidy(*self._log_effects(scale), alpha, list(EFFECTS)))

    @strict_keywords
    def proportion_mediated(self, alpha: float = 0.05) -> pd.DataFrame:
        """NIE0 / ATE and NIE1 / ATE, with Fieller intervals.

        ``bounded`` is False, and the limits are infinite, when the total effect is not
        significant. ``opposite_signs`` is True when the direct and indirect effects work against
        each other. ``note`` says both in words.
        """
        return ratios.proportions_mediated(self._means, self._covariance, self._df, alpha)

    @strict_keywords
    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear constraint, such as ``"NIE0 = NIE1"``, on its own."""
        contrasts, values = _constraints(r_matrix)
        if not np.abs(contrasts).max(axis=1).all():
            raise OptionError(NO_ESTIMATE)
        if use_t and not self.use_t:
            raise OptionError(
                "This result has normal quantiles, and no degrees of freedom for a t test. Pass "
                "use_t=True to fit() or to get_robustcov_results()."
            )
        effects, errors = contrasts @ self._means, standard_errors(contrasts, self._with(cov_p))
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = (effects - values) / errors
        if not (self.use_t if use_t is None else use_t):
            return ContrastResults(
                effect=effects, statistic=statistics, sd=errors, distribution="norm"
            )
        df = self._df(contrasts)
        df_denom = df.item() if len(df) == 1 else df
        return ContrastResults(effect=effects, t=statistics, sd=errors, df_denom=df_denom)

    @strict_keywords
    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear constraints jointly; by F if `use_t`. The statistic is always a scalar.

        Constraints that follow from others are not counted. With q of them and v degrees of
        freedom, F is the Wald statistic times ``(v - q + 1) / (v q)``, as in Hotelling's test.
        """
        if invcov is not None or df_constraints is not None:
            raise NotApplicableError(
                "invcov and df_constraints are not supported: the rank of the constraints is "
                "found for you. Pass cov_p to use another covariance."
            )
        df = self._df if (self.use_t if use_f is None else use_f) else None
        return joint_test(*_constraints(r_matrix), self._means, self._with(cov_p), df)

    @strict_keywords
    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """`wald_test` as an F test."""
        return self.wald_test(r_matrix, cov_p=cov_p, invcov=invcov, use_f=True)

    def _with(self, cov_p: Any) -> Array:
        """A covariance of the means that implies the user's covariance of the effects."""
        if cov_p is None:
            return self._covariance
        inverse = np.linalg.pinv(CONTRASTS)
        given = np.asarray(_by_name(_by_name(cov_p, 0), 1), dtype=float)
        if given.shape == (5, 5):
            of_means = inverse @ given @ inverse.T
            if np.allclose(CONTRASTS @ of_means @ CONTRASTS.T, given, atol=1e-8 * given.max()):
                return of_means
        raise OptionError(
            "cov_p must be a 5 by 5 covariance that respects ATE = NDE0 + NIE1 = NDE1 + NIE0, "
            "as cov_params() of any result does."
        )

    @strict_keywords
    def plot_effects(
        self, ax: Axes | None = None, *, scale: str = "difference", alpha: float = 0.05
    ) -> Figure:
        """Plot the effects with their intervals, and return the figure."""
        frames = {"": self.effects(scale, alpha)}
        label = ratios.axis_label(self.model.labels.outcome, scale, alpha)
        return figures.plot_effects(frames, label, ax, ratio=scale != "difference")

    @property
    def llf(self) -> NoReturn:
        raise _NoSuchAttribute("These estimators have no likelihood. Use wald_test to compare.")

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not applicable: the estimates are population means."""
        self.model.predict()

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not applicable: the parameters are effects, not terms."""
        raise NotApplicableError(
            "The parameters are effects, not formula terms. Use t_test or wald_test with a "
            "constraint such as 'NIE0 = NIE1'."
        )

    t_test_pairwise = wald_test_terms

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not applicable: results do not change."""
        raise NotApplicableError("Results cannot be initialised again. Call model.fit().")


def _constraints(r_matrix: Any) -> tuple[Array, Array]:
    """Constraints on the effects, as contrasts of the means and their values."""
    if isinstance(r_matrix, pd.Series | pd.DataFrame):
        r_matrix = _by_name(r_matrix, r_matrix.ndim - 1).to_numpy()
    try:
        parsed = patsy.DesignInfo(list(EFFECTS)).linear_constraint(r_matrix)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise OptionError(
            f"Cannot read the constraints ({getattr(error, 'message', error)}). Write them in "
            f"{', '.join(EFFECTS)}, as in 'NIE0 = NIE1', or as a matrix with five columns."
        ) from error
    if not (np.isfinite(parsed.coefs).all() and np.isfinite(parsed.constants).all()):
        raise OptionError("The constraints hold missing or infinite numbers. Mend them.")
    contrasts = parsed.coefs @ CONTRASTS
    # What is left of an identity such as ATE = NDE0 + NIE1 is rounding error, not a hypothesis.
    contrasts[np.abs(contrasts) < 1e-12 * np.abs(parsed.coefs).max(axis=1, keepdims=True)] = 0
    return contrasts, parsed.constants.ravel()


def _by_name(values: Any, axis: int) -> Any:
    """Put an axis that is labelled with the effects in their order."""
    labelled = isinstance(values, pd.Series | pd.DataFrame) and axis < values.ndim
    if labelled and sorted(map(str, values.axes[axis])) == sorted(EFFECTS):
        return values.reindex(list(EFFECTS), axis=axis)
    return values
