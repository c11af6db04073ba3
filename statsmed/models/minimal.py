"""The package's main model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from statsmed._options import (
    Seed,
    check_choice,
    check_count,
    check_flag,
    generator,
)
from statsmed.errors import OptionError
from statsmed.fitting.learning import Learners
from statsmed.models.base import MediationModel, fitting
from statsmed.models.options import read_tolerances
from statsmed.results.mediation import MediationResults
from statsmed.solver.dispersion import Dispersion, conjugate_of
from statsmed.weights.minimal import MinimalWeights
from statsmed.weights.tuning import tune


class MinimalWeightsMediation(MediationModel, saved_as="minimal model"):
    """Mediation analysis with two-step minimal-dispersion balancing weights.

    Step 1 weights one arm to the full sample on the covariates. Step 2 weights the other arm to
    that weighted arm on covariates and mediators. See `MediationModel` for the arguments.

    References
    ----------
    Kawato (2025), arXiv:2512.09337.
    """

    @fitting
    def fit(
        self,
        *,
        estimator: Literal["eif", "ipw"] = "eif",
        dispersion: Literal["entropy", "quadratic", "hyperbolic"] | Dispersion = "entropy",
        nonnegative: bool = True,
        tolerance: Any = 0,
        grid_size: int | None = None,
        n_resamples: int | None = None,
        outcome_family: Any = None,
        outcome_learner: Any = None,
        refit_linear: bool = False,
        n_folds: int = 5,
        n_repeats: int = 1,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        augment_censoring: bool = False,
        variance_floor: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> MediationResults:
        """Solve for the weights and estimate the effects.

        Parameters
        ----------
        estimator : {"eif", "ipw"}
            Weights with outcome regressions, or weights alone. They agree under exact balance
            when the regressions are linear in the balanced terms.
        dispersion : {"entropy", "quadratic", "hyperbolic"} or Dispersion
            The penalty on the weights. Hyperbolic weights are close to entropy's, but do not grow
            exponentially in a skewed term.
        nonnegative : bool
            Whether to forbid negative weights. Only quadratic ones can be negative.
        tolerance : float, pair, dict, "stable", "sharp", "auto" or "tune"
            The imbalance allowed, in full-sample standard deviations: one number; a pair for
            the first step and the later ones; or a dict by term, with other terms exact.
            "stable" is exact where those weights are steady, and elsewhere relaxes just far
            enough to make them so; use it if exact balance fails. "sharp" relaxes until the
            intervals are nearly as narrow as regression's. "auto" is exact where that is
            feasible, and elsewhere 20% above the least feasible tolerance. "tune" is the
            paper's bootstrap choice.
        grid_size : int, optional
            For "tune": the tolerances tried in each step (500).
        n_resamples : int, optional
            For "tune": the resamples (50).
        outcome_family : str or statsmodels family, optional
            ``Binomial()`` or ``Poisson()`` for the outcome regressions; linear by default.
        outcome_learner : "auto" or scikit-learn estimator, optional
            Learn the outcome regressions from the terms, by cross-fitting: each row is predicted
            by a fit that did not see it. A classifier serves for a 0/1 outcome. The estimator is
            cloned, and gets the terms as an array.
        refit_linear : bool
            Take from the learner only the shapes that the terms lack and that unseen rows bear
            out, and fit the terms' slopes to all rows. This is always done where a tolerance
            leaves imbalance.
        n_folds : int
            The parts into which cross-fitting splits the rows, or the clusters.
        n_repeats : int
            The random splits that are averaged. Their spread is added to the variance.
        rng : int or numpy.random.Generator, optional
            A seed for the learners, for "tune", and for dealing a Dask frame's rows into shards.
        n_jobs : int, optional
            Processes for the folds. The numbers do not depend on it.
        progress : bool, optional
            By default, slow learners and Dask frames show a bar in a terminal or a notebook.
        augment_censoring : bool
            For a censored outcome: add a Cox model for the event, so that it is enough if either
            that or the model for censoring is right.
        variance_floor : bool
            For a skewed or rare outcome: let no standard error fall below what a model of the
            outcome's variance implies.
        cov_type : {"HC2", "HC0", "HC3", "cluster", "eif"}, optional
            By default "HC2"; with fixed effects, clusters by their groups, unless those are fewer
            than 30 and all large.
            The HC types use the estimator's exact influence function. "eif" is the paper's
            formula, which often does not cover.
        cov_kwds : dict, optional
            For "cluster": ``groups`` and optionally ``strata``, as column names or arrays, and
            ``correction``, "CR2" or "CR1". A list of two columns gives two-way clusters.
        use_t : bool, optional
            Whether to use t quantiles. By default all but "HC0" and "eif" do.

        Raises
        ------
        InfeasibleBalanceError
            If no weights meet the tolerances. It names the terms, and what to do.

        Examples
        --------
        >>> import statsmed
        >>> model = statsmed.MinimalWeightsMediation.from_formula(
        ...     "immigr ~ age + educ + gender + income",
        ...     statsmed.datasets.load_framing(),
        ...     treatment="treat",
        ...     mediators="emo + p_harm",
        ... )
        >>> print(round(model.fit().params["NIE1"], 3))
        0.141
        """
        check_choice("estimator", estimator, ("eif", "ipw"))
        conjugate_of(dispersion, nonnegative)
        options = self._covariance_options(cov_type, cov_kwds, use_t)
        rule = tolerance if isinstance(tolerance, str) else None
        if rule is not None:
            check_choice("tolerance", rule, ("stable", "sharp", "auto", "tune"))
        if rule != "tune" and (grid_size is not None or n_resamples is not None):
            raise OptionError("grid_size and n_resamples are for tolerance='tune'. Omit them.")
        tolerances = () if rule else read_tolerances(tolerance, self.design)
        scheme = MinimalWeights(dispersion, bool(nonnegative), tolerances, rule)
        check_flag("augment_censoring", augment_censoring)
        check_flag("variance_floor", variance_floor)
        method, path = self._method(scheme, estimator, outcome_family), None
        method = replace(method, augment=bool(augment_censoring), floor=bool(variance_floor))
        learners = Learners(
            outcome_learner, None, n_folds, n_repeats, rng, n_jobs, progress, refit_linear
        )
        learners.check(method, self.labels.estimand)
        if rule == "tune":
            grid_size = 500 if grid_size is None else grid_size
            n_resamples = 50 if n_resamples is None else n_resamples
            check_count("grid_size", grid_size, 2)
            check_count("n_resamples", n_resamples, 1)
            sample, estimand = self.design.sample, self.labels.estimand
            scheme, path = tune(scheme, sample, estimand, grid_size, n_resamples, generator(rng))
        return self._results(
            replace(method, scheme=scheme), options, tuning=path, learners=learners
        )
