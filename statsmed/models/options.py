"""Reading the `tolerance` and `outcome_family` options."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from statsmed._options import check_choice, check_range, counted, suggestion
from statsmed.design.record import Design, Labels
from statsmed.errors import DataError, OptionError
from statsmed.numerics.basis import CODED, HELD
from statsmed.weights.minimal import Tolerance

_FAMILIES = {
    "gaussian": (families.Gaussian, families.links.Identity, -np.inf, np.inf),
    "binomial": (families.Binomial, families.links.Logit, 0, 1),
    "poisson": (families.Poisson, families.links.Log, 0, np.inf),
}


def read_tolerances(tolerance: Any, design: Design) -> tuple[Tolerance, ...]:
    """One for each step. The second of a pair is for every step after the first of its chain."""
    is_pair = isinstance(tolerance, tuple | list) or np.ndim(tolerance) > 0
    pair = tolerance if is_pair and not isinstance(tolerance, pd.Series) else (tolerance, tolerance)
    if len(pair) != 2:
        raise OptionError(
            "tolerance must be a number, a pair (step 1, step 2), a dict from term to number, "
            f"'stable', 'sharp', 'auto' or 'tune'; it has {counted(len(pair), 'entry', 'entries')}."
        )
    by_depth: list[Tolerance] = []
    for step, given in enumerate(pair, start=1):
        if isinstance(given, Mapping | pd.Series):
            # A dict for both steps may name mediators; one for step 1 alone may not.
            by_depth.append(_by_column(dict(given), design, 2 if pair[0] is pair[1] else step))
        else:
            check_range("tolerance", given, 0, np.inf, "[)")
            by_depth.append(float(given))
    return tuple(by_depth[step.depth > 1] for step in design.labels.estimand.steps)


def _by_column(given: dict[Any, Any], design: Design, step: int) -> Tolerance:
    """Spread each term's tolerance over all its levels; a column's own entry comes first."""
    labels, basis = design.labels, design.sample.basis
    terms = {*labels.covariates, *(labels.mediators if step == 2 else ())}
    known = {_key(name): name for name in (*design.origins, *labels.covariates, *labels.mediators)}
    values = {}
    for name, value in given.items():
        if _key(name) not in known:
            raise OptionError(
                f"tolerance names {name!r}, which is not a term. {suggestion(name, known.values())}"
            )
        found = known[_key(name)]
        if found not in terms and design.origins.get(found, (None,))[0] not in terms:
            where = "" if step == 2 else " in step 1"
            raise OptionError(f"tolerance names {name!r}, which is not balanced{where}. Remove it.")
        check_range(f"The tolerance of {name}", value, 0, np.inf, "[)")
        values[found] = float(value)
    # Naming a term's columns takes its coding as written: the levels that it leaves out are free.
    as_coded = {design.origins[name][0] for name in values if name not in terms}
    tolerances = {}
    for name, use in zip(basis.names, basis.uses.tolist(), strict=True):
        term = design.origins[name][0]
        if name in values or use & (CODED if term in as_coded else HELD):
            tolerances[name] = values.get(name, values.get(term, 0.0))
        elif use & HELD:
            tolerances[name] = np.inf
    return tolerances if any(values.values()) else 0.0


def _key(name: Any) -> str:
    """patsy respaces code, so ``I(x**2)`` must find ``I(x ** 2)``."""
    return str(name).replace(" ", "") if "(" in str(name) else str(name)


def read_family(family: Any, estimator: str, labels: Labels) -> str:
    if family is None:
        return "gaussian"
    if estimator == "ipw":
        raise OptionError("estimator='ipw' has no outcome regressions. Omit outcome_family.")
    if any(family is entry[0] for entry in _FAMILIES.values()):
        family = family()
    if isinstance(family, str):
        name = family.lower()
        check_choice("outcome_family", name, _FAMILIES)
    else:
        name = type(family).__name__.lower()
        kind, link = _FAMILIES.get(name, (None, None))[:2]
        if type(family) is not kind or type(family.link) is not link:
            raise OptionError(
                "outcome_family must be statsmodels' Gaussian(), Binomial() or Poisson() with its "
                "default link, or the name of one."
            )
    if name != "gaussian" and not labels.estimand.plain_chains:
        raise OptionError(
            f"estimand={labels.question.kind!r} needs the blocks to add up in the outcome, and "
            f"under the {name} family they do not. Omit outcome_family."
        )
    if name != "gaussian" and labels.fixed_effects:
        raise OptionError(
            f"With fixed effects the outcome regressions are linear: under the {name} family, a "
            "group whose outcomes are all zero has no finite effect. Omit outcome_family."
        )
    (low, high), (least, most) = labels.outcome_range, _FAMILIES[name][2:]
    if low < least or high > most:
        raise DataError(
            f"The {name} family needs an outcome from {least} to {most}, but {labels.outcome} "
            f"runs from {low:g} to {high:g}. Recode it, or omit outcome_family."
        )
    return name
