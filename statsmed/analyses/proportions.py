"""The proportion mediated. Its interval holds each r for which ``part - r * total`` may be zero."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from statsmed._options import check_alpha
from statsmed.analyses.inference import critical_values
from statsmed.errors import NotApplicableError
from statsmed.estimands.chains import Effect
from statsmed.estimands.estimand import Estimand
from statsmed.numerics.linalg import Array
from statsmed.variance.contrasts import Estimates

#: The lower and the upper confidence limits of contrasts, in two rows
Limits = Callable[[Array], Array]
_MOST_ROUNDS = 200


def parts_of_total(estimand: Estimand) -> list[Effect]:
    if estimand.question.kind == "four-way":
        return estimand.having("controlled", "interaction", "indirect")
    return estimand.having("indirect", "block", "remainder", "eliminated")


def proportions_mediated(
    estimates: Estimates, estimand: Estimand, alpha: float, limits: Limits | None = None
) -> pd.DataFrame:
    """By t tests, or by inverting `limits`."""
    check_alpha(alpha)
    parts, rows = parts_of_total(estimand), {}
    if not parts:
        raise NotApplicableError(
            f"estimand={estimand.question.kind!r} does not split the total effect: it assumes that "
            "all of it is mediated. Report the ATE."
        )
    for effect in parts:
        pair = np.array([estimand.contrast(effect.name), estimand.contrast("ATE" + effect.suffix)])
        part, total = estimates.values(pair)
        if np.isnan(part + total):
            note = "The data cannot identify this effect."
            rows[effect.name] = (np.nan, np.nan, np.nan, False, False, note)
            continue
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate = part / total
        pair *= np.copysign(1, total)
        angles = _fieller(pair, estimates, alpha) if limits is None else _inverted(pair, limits)
        opposite = bool(part * (total - part) < 0)
        notes, lower, upper = [], -np.inf, np.inf
        if angles is None:
            notes.append("The interval is unbounded, because the total effect may be zero.")
        elif estimates.vanishing(np.array([[1, -estimate]]) @ pair)[0]:
            lower = upper = estimate
        else:
            lower, upper = np.tan(angles)
        if opposite:
            which = "The direct and indirect effects"
            which = which if effect.role == "indirect" else "This part and the rest of the total"
            notes.append(f"{which} have opposite signs, so this is not a share.")
        rows[effect.name] = (estimate, lower, upper, angles is not None, opposite, " ".join(notes))
    columns = ["estimate", "ci_lower", "ci_upper", "bounded", "opposite_signs", "note"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _tested(pair: Array, angles: Array) -> Array:
    """The contrasts that are zero if the proportion is the tangent of each angle."""
    return np.column_stack([np.cos(angles), -np.sin(angles)]) @ pair


def _roots(limit: Callable[[float, int], float]) -> Array:
    """The angles at which the lower and the upper limit pass zero."""
    return np.array([brentq(limit, -np.pi / 2, np.pi / 2, (side,), 1e-15) for side in (0, 1)])


def _inverted(pair: Array, limits: Limits) -> Array | None:
    if not limits(pair[1:])[0, 0] > 0:
        return None
    return _roots(lambda angle, side: limits(_tested(pair, np.array([angle])))[side, 0])


def _fieller(pair: Array, estimates: Estimates, alpha: float) -> Array | None:
    """Degrees of freedom change with the angle, and each costs a pass over the rows.

    So the search interpolates the critical values that it knows, and asks only at its roots.
    """
    (total,), (error,), (df,) = estimates.of(pair[1:])
    known = dict.fromkeys([-np.pi / 2, np.pi / 2], float(critical_values(alpha, df)))
    if total <= known[np.pi / 2] * error:
        return None

    def critical(angles: Array | float) -> Array:
        knots, values = zip(*sorted(known.items()), strict=True)
        return np.asarray(np.interp(angles, knots, values))

    def limit(angle: float, side: int) -> float:
        contrast = _tested(pair, np.array([angle]))
        margin = critical(angle) * estimates.errors(contrast)[0]
        return estimates.values(contrast)[0] + (margin if side else -margin)

    for _ in range(_MOST_ROUNDS):
        angles = _roots(limit)
        contrasts = _tested(pair, angles)
        if not estimates.errors(contrasts).any():
            break
        exact = critical_values(alpha, estimates.df(contrasts))
        if np.allclose(exact, critical(angles), rtol=1e-11, atol=0):
            break
        known.update(zip(angles.tolist(), exact.tolist(), strict=True))
    return angles
