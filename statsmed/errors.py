"""The package's errors and warnings."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from statsmodels.tools.sm_exceptions import ModelWarning

Error = TypeVar("Error", bound="StatsmedError")


class StatsmedError(ValueError):
    """Base of every error that statsmed raises."""

    def reworded(self: Error, message: str) -> Error:
        """An error of the same class and attributes, with another message."""
        twin = type(self).__new__(type(self), message)
        vars(twin).update(vars(self))
        return twin.with_traceback(self.__traceback__)


class DataError(StatsmedError):
    """The data or the formula cannot be used as given."""


class OptionError(StatsmedError):
    """An option is unknown, or has a value that it cannot take."""


class NotApplicableError(StatsmedError, NotImplementedError):
    """The call has no meaning for mediation effects, or for this estimand."""


class EstimationError(StatsmedError):
    """The input is well formed, but the method has no answer on this sample."""


class ConvergenceError(EstimationError):
    """A solver stopped short of a solution."""


class SeparationError(EstimationError):
    """Some terms predict the treatment perfectly, so the arms do not overlap."""


class InfeasibleBalanceError(EstimationError):
    """No weights meet the balance constraints.

    Attributes
    ----------
    step : int or None
        The place of the step in its chain, from 1; None from `solve_weights`.
    arm : int or None
        The arm being weighted: 0 for control, then 1, 2, ... for the treated arms.
    terms : tuple of str
        The terms that cannot be balanced together, most binding first.
    least_tolerance : float or None
        The smallest common tolerance at which this step has a solution.
    tolerance : float or None
        A value of ``tolerance`` with which the whole call succeeds.
    """

    def __init__(
        self,
        message: str,
        step: int | None = None,
        arm: int | None = None,
        terms: tuple[str, ...] = (),
        least_tolerance: float | None = None,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(message)
        self.step = step
        self.arm = arm
        self.terms = terms
        self.least_tolerance = least_tolerance
        self.tolerance = tolerance


class StatsmedWarning(ModelWarning):
    """Base of every warning that statsmed gives."""


class DataWarning(StatsmedWarning):
    """The data are usable, but probably not what was meant."""


class OverlapWarning(StatsmedWarning):
    """The arms do not overlap on some term, so the estimates extrapolate."""


class EffectiveSampleSizeWarning(StatsmedWarning):
    """A few rows carry most of the weight."""


class FewClustersWarning(StatsmedWarning):
    """There are too few clusters for the usual large-sample argument."""


class FailedReplicatesWarning(StatsmedWarning):
    """Some bootstrap replicates could not be fitted, or only at a looser tolerance."""


@dataclass(frozen=True)
class Note:
    """A remark for the summary, which is also a warning if it has a category."""

    text: str
    category: type[Warning] | None = None

    def prefixed(self, prefix: str) -> Note:
        return Note(prefix + self.text, self.category)

    def emit(self) -> None:
        if self.category is not None:
            warn(self.text, self.category)


@contextmanager
def concerning(part: str) -> Iterator[None]:
    """Say which of several fits an error is about. A wrong option is wrong for all."""
    try:
        yield
    except OptionError:
        raise
    except StatsmedError as error:
        raise error.reworded(f"For {part}: {error}") from error.__cause__


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
