"""A way to draw samples, with the truth about them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import roots_hermitenorm

from statsmed._options import Seed, generator, is_number
from statsmed.errors import OptionError
from statsmed.estimands import estimand_of
from statsmed.estimands.chains import Question
from statsmed.models.base import MediationModel
from statsmed.numerics.linalg import Array


@dataclass(frozen=True)
class Design:
    """A population to sample from, its true effects, and the model to fit.

    Parameters
    ----------
    draw : callable
        Takes a ``numpy.random.Generator``, its only source of randomness, and returns one sample.
    effects : dict
        True values by name, such as ``{"NDE0": 0.5}``. Only these are studied.
    model : callable
        Takes a sample and returns an unfitted model of any of the four classes.
    """

    draw: Callable[[np.random.Generator], Any]
    effects: Mapping[str, float]
    model: Callable[..., MediationModel]

    def __post_init__(self) -> None:
        for name, argument in (("draw", "a random generator"), ("model", "a sample")):
            if not callable(getattr(self, name)):
                raise OptionError(
                    f"{name} must be a function that takes {argument}, not a "
                    f"{type(getattr(self, name)).__name__}."
                )
        effects = dict(self.effects) if isinstance(self.effects, Mapping | pd.Series) else {}
        if not effects or not all(is_number(v) and math.isfinite(v) for v in effects.values()):
            raise OptionError(
                "effects must map each effect's name to its finite true value, as in "
                f"{{'NDE0': 0.5}}, not {self.effects!r}."
            )
        object.__setattr__(self, "effects", {name: float(v) for name, v in effects.items()})

    def sample(self, rng: Seed = None) -> Any:
        """Draw one sample, from a seed or a generator."""
        return self.draw(generator(rng))


def additive_effects(direct: float, indirect: float) -> dict[str, float]:
    """The five effects where neither path's mean depends on the other's treatment."""
    return {
        "ATE": direct + indirect,
        "NDE0": direct,
        "NDE1": direct,
        "NIE0": indirect,
        "NIE1": indirect,
    }


def natural_effects(mean: Callable[[int, int], float]) -> dict[str, float]:
    """`mean(a, b)` is YaMb, up to a constant."""
    means = [mean(a, b) for a in (0, 1) for b in (0, 1)]
    natural = estimand_of(Question("natural", "d", ("0", "1")))
    return dict(zip(natural.names, natural.contrasts @ means, strict=True))


def normal_mean(function: Callable[[Array], Array]) -> float:
    """The mean of a function of a standard normal variable, by quadrature."""
    nodes, weights = roots_hermitenorm(120)
    return float(np.average(function(nodes), weights=weights))
