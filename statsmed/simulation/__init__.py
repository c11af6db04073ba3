"""Designs with known effects, and a Monte Carlo runner for them or for your own."""

from statsmed.simulation.design import Design
from statsmed.simulation.linear import clustered, linear
from statsmed.simulation.nonlinear import rugged, smooth, stepped, transformed, wide
from statsmed.simulation.paper import tchetgen_shpitser, wong_chan
from statsmed.simulation.results import MonteCarloResults
from statsmed.simulation.runner import monte_carlo
from statsmed.simulation.structural import (
    attrition,
    censored,
    dose_response,
    fixed_mediator,
    four_way,
    held_mediator,
    moderated,
    on_the_treated,
    ordered_mediators,
    parallel_mediators,
    several_arms,
    surrogates,
)
from statsmed.simulation.trial import Trial

__all__ = [
    "Design",
    "MonteCarloResults",
    "Trial",
    "attrition",
    "censored",
    "clustered",
    "dose_response",
    "fixed_mediator",
    "four_way",
    "held_mediator",
    "linear",
    "moderated",
    "monte_carlo",
    "on_the_treated",
    "ordered_mediators",
    "parallel_mediators",
    "rugged",
    "several_arms",
    "smooth",
    "stepped",
    "surrogates",
    "tchetgen_shpitser",
    "transformed",
    "wide",
    "wong_chan",
]
