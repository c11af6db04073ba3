"""Penalties on the spread of the weights, and the conjugates that the dual needs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from statsmed._options import check_choice, check_flag
from statsmed.errors import OptionError
from statsmed.numerics.linalg import Array


@runtime_checkable
class Dispersion(Protocol):
    """A strictly convex penalty f on relative weights, which average one in their arm.

    Each method acts elementwise on an array, and may give NaN outside its domain.
    """

    def penalty(self, relative: Array) -> Array:
        """f(r)."""

    def slope(self, relative: Array) -> Array:
        """f'(r)."""

    def curvature(self, relative: Array) -> Array:
        """f''(r), which is positive."""

    def inverse_slope(self, slope: Array) -> Array:
        """The r at which f'(r) takes this value."""


class Conjugate(Protocol):
    """rho, the convex conjugate of a penalty, as a function of each row's linear index."""

    @property
    def signed(self) -> bool:
        """Whether weights may be negative."""

    @property
    def origin(self) -> float:
        """The index that gives a relative weight of one."""

    def evaluate(self, index: Array, base: Array) -> tuple[float, Array, Array]:
        """``sum(base * rho)`` up to a constant, the weights ``base * rho'``, and their slopes."""


class Entropy:
    """f(r) = r log r - r + 1."""

    signed = False
    origin = 0.0

    def evaluate(self, index: Array, base: Array) -> tuple[float, Array, Array]:
        weights = np.exp(index)
        weights *= base
        return weights.sum(), weights, weights


@dataclass(frozen=True)
class _Quadratic:
    """f(r) = (r - 1)^2 / 2."""

    signed: bool
    origin = 0.0

    def evaluate(self, index: Array, base: Array) -> tuple[float, Array, Array]:
        relative = index + 1
        if not self.signed:
            np.maximum(relative, 0, out=relative)
        weights = base * relative
        return weights @ relative / 2, weights, base if self.signed else base * (relative > 0)


class _Hyperbolic:
    """f(r) = (r^2 - 1) / 4 - log(r) / 2, whose weights are ``exp(arcsinh(index))``.

    They are entropy's to second order, but grow only in proportion to a large index.
    """

    signed = False
    origin = 0.0

    def evaluate(self, index: Array, base: Array) -> tuple[float, Array, Array]:
        logs = np.arcsinh(index)
        weights = base * np.exp(logs)
        return (weights @ index + base @ logs) / 2, weights, weights / np.hypot(1, index)


class _Custom:
    def __init__(self, dispersion: Dispersion, nonnegative: bool) -> None:
        self.dispersion = dispersion
        with np.errstate(all="ignore"):
            _check_derivatives(dispersion)
            below = np.array([-0.01])
            defined_below = np.isfinite(dispersion.penalty(below)) & (
                dispersion.curvature(below) > 0
            )
            self.signed = not nonnegative and bool(defined_below.all())
            at_zero = float(dispersion.slope(np.zeros(1))[0])
        self.origin = float(dispersion.slope(np.ones(1))[0])
        self.floor = at_zero if not self.signed and np.isfinite(at_zero) else -np.inf

    def evaluate(self, index: Array, base: Array) -> tuple[float, Array, Array]:
        free = index > self.floor
        relative = np.where(free, self.dispersion.inverse_slope(np.maximum(index, self.floor)), 0)
        # The smallest float stands in for zero, where r log r is NaN.
        penalty = self.dispersion.penalty(np.where(relative == 0, 5e-324, relative))
        value = base @ (index * relative - penalty)
        if not np.isfinite(value) or (not self.signed and relative.min() < -1e-12):
            value = np.inf
        curvature = np.where(free, base / self.dispersion.curvature(relative), 0)
        return value, base * relative, curvature


def _check_derivatives(dispersion: Dispersion) -> None:
    points, step = np.array([0.9, 1.0, 1.1]), 1e-5
    slope, curvature = dispersion.slope(points), dispersion.curvature(points)
    pairs = {
        "slope is not the derivative of penalty": (dispersion.penalty, slope),
        "curvature is not the derivative of slope": (dispersion.slope, curvature),
    }
    if np.shape(curvature) != points.shape or not np.all(curvature > 0):
        raise OptionError("The dispersion's curvature must return an array of positive numbers.")
    for fault, (function, derivative) in pairs.items():
        numerical = (function(points + step) - function(points - step)) / (2 * step)
        if not np.allclose(numerical, derivative, rtol=1e-4, atol=1e-4 * curvature.max()):
            raise OptionError(f"The dispersion's {fault} near a relative weight of 1. Correct it.")
    if not np.allclose(dispersion.inverse_slope(slope), points):
        raise OptionError("The dispersion's inverse_slope does not undo its slope. Correct it.")


def conjugate_of(dispersion: str | Dispersion, nonnegative: bool = True) -> Conjugate:
    check_flag("nonnegative", nonnegative)
    if not isinstance(dispersion, str):
        if isinstance(dispersion, Dispersion) and not isinstance(dispersion, type):
            return _Custom(dispersion, nonnegative)
        raise OptionError(
            "dispersion must be 'entropy', 'quadratic', 'hyperbolic', or an object with the "
            f"methods penalty, slope, curvature and inverse_slope; got {dispersion!r}."
        )
    named: dict[str, Conjugate] = {
        "entropy": Entropy(),
        "quadratic": _Quadratic(signed=not nonnegative),
        "hyperbolic": _Hyperbolic(),
    }
    check_choice("dispersion", dispersion, named)
    return named[dispersion]
