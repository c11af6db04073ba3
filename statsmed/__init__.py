"""Causal mediation analysis with balancing weights, for statsmodels."""

from statsmed import datasets, simulation
from statsmed._version import __version__
from statsmed.design.survival import Surv
from statsmed.errors import (
    ConvergenceError,
    DataError,
    DataWarning,
    EffectiveSampleSizeWarning,
    EstimationError,
    FailedReplicatesWarning,
    FewClustersWarning,
    InfeasibleBalanceError,
    NotApplicableError,
    OptionError,
    OverlapWarning,
    SeparationError,
    StatsmedError,
    StatsmedWarning,
)
from statsmed.formula.sieve import sieve
from statsmed.models.base import MediationModel
from statsmed.models.classical import CBPSMediation, PropensityMediation, RegressionMediation
from statsmed.models.minimal import MinimalWeightsMediation
from statsmed.models.recommended import mediate
from statsmed.models.screening import screen
from statsmed.report.journal import JournalTable
from statsmed.report.summary import Summary
from statsmed.results.bootstrap import BootstrapResults
from statsmed.results.comparison import Comparison
from statsmed.results.groups import GroupResults
from statsmed.results.mediation import MediationResults
from statsmed.results.pooled import PooledGroupResults, PooledResults, PooledSensitivityResults
from statsmed.results.pooling import pool
from statsmed.results.screen import ScreenResults
from statsmed.results.sensitivity import SensitivityResults
from statsmed.results.specification import SpecificationTest
from statsmed.results.table import table
from statsmed.solver.dispersion import Dispersion
from statsmed.solver.one_step import WeightsSolution, solve_weights
from statsmed.storage.files import load
from statsmed.storage.records import restore

__all__ = [
    "BootstrapResults",
    "CBPSMediation",
    "Comparison",
    "ConvergenceError",
    "DataError",
    "DataWarning",
    "Dispersion",
    "EffectiveSampleSizeWarning",
    "EstimationError",
    "FailedReplicatesWarning",
    "FewClustersWarning",
    "GroupResults",
    "InfeasibleBalanceError",
    "JournalTable",
    "MediationModel",
    "MediationResults",
    "MinimalWeightsMediation",
    "NotApplicableError",
    "OptionError",
    "OverlapWarning",
    "PooledGroupResults",
    "PooledResults",
    "PooledSensitivityResults",
    "PropensityMediation",
    "RegressionMediation",
    "ScreenResults",
    "SensitivityResults",
    "SeparationError",
    "SpecificationTest",
    "StatsmedError",
    "StatsmedWarning",
    "Summary",
    "Surv",
    "WeightsSolution",
    "__version__",
    "datasets",
    "load",
    "mediate",
    "pool",
    "restore",
    "screen",
    "sieve",
    "simulation",
    "solve_weights",
    "table",
]
