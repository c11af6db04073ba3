"""Many candidate mediators, one at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import zscore
from tqdm import tqdm

from statsmed._options import check_choice, counted, listed, strict_keywords
from statsmed.analyses.screen import Screen, Screened
from statsmed.data import dtypes
from statsmed.data.candidates import Candidates, read_candidates
from statsmed.data.frames import as_frame, has_column, is_dask
from statsmed.design import calls
from statsmed.design.build import build_design
from statsmed.design.record import Design
from statsmed.design.selection import select_subset
from statsmed.design.specification import Specification
from statsmed.design.survival import CensoredOutcome
from statsmed.errors import DataError, DataWarning, NotApplicableError, Note, OptionError
from statsmed.fitting import assemble, notes
from statsmed.fitting.record import Method
from statsmed.formula.parser import caller_scope
from statsmed.means.estimate import Estimate
from statsmed.means.model import OutcomeModel
from statsmed.models import recommended
from statsmed.parallel import bar_options
from statsmed.results.mediation import MediationResults
from statsmed.results.screen import ScreenResults
from statsmed.weights.minimal import MinimalWeights

_METHOD = Method(MinimalWeights("entropy", True, (), "stable"), "eif", OutcomeModel(), augment=True)


@strict_keywords
def screen(
    formula: str,
    data: Any,
    *,
    treatment: Any,
    mediators: Any,
    cluster: Any = None,
    subset: Any = None,
    treated: Any = None,
    control: Any = None,
    target: Any = "all",
    doses: Any = None,
    shift: float | None = None,
    dose_terms: str | Sequence[str] | None = None,
    horizon: Any = None,
    measure: str | None = None,
    censoring: Any = None,
    sample_weights: Any = None,
    missing: str = "drop",
    progress: bool | None = None,
) -> ScreenResults:
    """Test thousands of candidate mediators, one at a time, and control the false discoveries.

    Each indirect effect is a product. The treatment's effect on the candidate is that of
    ``links()`` in a full fit with ``tolerance="stable"``. Its slope on the outcome is an average
    of that fit's slopes in the two arms, weighted by their precision.

    Parameters
    ----------
    mediators : list, DataFrame or matrix
        Columns of `data`; or a table with a column for each candidate, matched to `data` by its
        index; or a dense or sparse matrix, matched by position.
    cluster : str, array_like or list of two, optional
        As for `mediate`.
    censoring : str or list of str, optional
        The terms that censoring may depend on; by default the covariates.
    missing : {"drop", "raise"}
        For the formula's columns. A candidate with a gap in the rows used is flagged.
    progress : bool, optional
        By default, a long run shows a bar in a terminal or a notebook.

    Notes
    -----
    The other arguments are as for `MediationModel.from_formula`, with one comparison at a time.

    Examples
    --------
    >>> import statsmed
    >>> found = statsmed.screen(
    ...     "immigr ~ age + educ", statsmed.datasets.load_framing(),
    ...     treatment="treat", mediators=["emo", "income"])
    >>> found.discoveries()
    ['emo']
    """
    question, scope = dict(locals()), caller_scope(2)
    for name in "formula", "data", "mediators", "cluster", "progress":
        del question[name]
    check_choice("missing", missing, ("drop", "raise"))
    spec = _specification(formula, data, scope, question)
    design, frame = build_design(spec, select_subset(spec, subset)), spec.source.frame
    if design.labels.question.n_compared > 1:
        raise OptionError(
            "A screen makes one comparison. Name one arm in treated=, or give two doses."
        )
    # A copy of our own, which a later edit of the user's in place does not reach
    kept = as_frame(data)[0]
    candidates = read_candidates(mediators, kept, design.rows)
    covariance = recommended.covariance_of(cluster, None)
    options = assemble.covariance_options(
        covariance.get("cov_type"), covariance.get("cov_kwds"), None, design, frame
    )
    estimand, sample = design.labels.estimand, design.sample
    weighting = _METHOD.scheme.weigh(sample, estimand.without_later_steps)
    response = sample.outcome.response(sample, estimand, augment=True)
    estimate = Estimate(weighting, _METHOD.estimator, _METHOD.model, response)
    dosed = zscore(design.treatment_terms()[:, 0]) if estimand.question.has_dose else None
    shown, delay = bar_options(progress)
    with tqdm(total=len(candidates.names), desc="Screening", disable=not shown, delay=delay) as bar:
        found = Screen(estimate, options.clusters, dosed).run(candidates, design.order, bar.update)
    if candidates.in_data:
        for j in np.flatnonzero(candidates.names.isin(spec.outcome.variables)).tolist():
            found.flags[j], found.first[:, j], found.second[:, j] = "is the outcome", np.nan, np.nan
    remarks = [*_flag_notes(found), *notes.screen_notes(_METHOD, estimate, design, options)]
    for note in remarks:
        note.emit()
    return ScreenResults(
        replace(design.labels, blocks=((counted(len(candidates.names), "candidate"),),)),
        candidates.names,
        *found,
        assemble.describe(options, design),
        tuple(remarks),
        refit=partial(
            _refit,
            formula,
            kept if spec.labelled else data,
            scope,
            question | {"cluster": cluster},
            candidates,
            design,
        ),
    )


def _free_name(name: Any, frame: pd.DataFrame) -> str:
    name = name if isinstance(name, str) else f"candidate_{name}"
    return _free_name(f"{name}_", frame) if has_column(frame, name) else name


def _specification(formula: str, data: Any, scope: Any, question: dict[str, Any]) -> Specification:
    """Noise stands in for the mediator. Only the steps before it are taken."""
    if is_dask(data):
        raise NotApplicableError(
            "screen() takes no Dask frame. Collect the rows, or a sample of them, with compute()."
        )
    frame, labelled = as_frame(data)
    noise = np.random.default_rng(np.frombuffer(b"candidate", np.uint8)).uniform(size=len(frame))
    noise = pd.Series(noise, frame.index, name=_free_name("candidate", frame))
    frame = pd.concat([frame, noise], axis=1)
    call = recommended.bound(formula, frame, mediators=noise.name, **question)
    spec = calls.from_formula(scope=scope, **call)
    if spec.fixed_effects:
        raise NotApplicableError(
            "screen() takes no fixed effects after a bar. Write batches or sites as + C(batch)."
        )
    if isinstance(spec.outcome, CensoredOutcome) and spec.outcome.terms is None:
        spec = replace(spec, outcome=replace(spec.outcome, terms=spec.balanced.covariates))
    return replace(spec, labelled=labelled)


def _flag_notes(found: Screened) -> list[Note]:
    kinds = Counter(text.partition(" of ")[0] for text in found.flags.values())
    counts = listed(f"{kind} ({count:,})" for kind, count in kinds.most_common())
    remedy = " Impute the gaps, or keep to complete rows with subset=." * ("incomplete" in kinds)
    if np.isnan(found.first[0]).all():
        raise DataError(f"No candidate can be tested: {counts}.{remedy or ' Check mediators.'}")
    text = f"Flagged in summary_frame(), and not counted among the tests: {counts}.{remedy}"
    return [Note(text, DataWarning)] * bool(kinds)


def _refit(
    formula: str,
    data: Any,
    scope: Any,
    question: dict[str, Any],
    candidates: Candidates,
    design: Design,
    which: Any,
    options: dict[str, Any],
) -> MediationResults:
    if "subset" in options:
        raise OptionError("fit() uses the screen's rows. For others, give subset= to screen().")
    names, values = list(candidates.names[which]), candidates.read(which, slice(None))[0]
    for j, own in enumerate(values.T):
        if not (candidates.in_data and has_column(candidates.table, names[j])):
            data = as_frame(data)[0]
            names[j] = _free_name(names[j], data)
            data[names[j]] = design.rows.spread(own)
    defaults = recommended.bound(formula, data, treatment=None, mediators=None)
    given = {key: own for key, own in question.items() if own is not defaults.get(key)}
    given |= {"mediators": list(map(dtypes.quoted, names)), **options}
    return recommended.recommended(scope, formula, data, **given)
