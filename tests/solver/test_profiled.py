"""The dual with the groups' multipliers profiled out, against a column for each group."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmed.numerics.absorbed import Absorbed
from statsmed.solver.constraints import Constraints
from statsmed.solver.dispersion import conjugate_of
from statsmed.solver.dual import NoSolution, Problem
from statsmed.solver.profiled import Profiled

RNG = np.random.default_rng(0)
CODES, SHARES = np.arange(120) % 15, RNG.dirichlet(np.full(15, 3))
MATRIX = np.column_stack([np.ones(120), RNG.normal(size=(120, 3))])
BASE = RNG.dirichlet(np.full(120, 5))
CONJUGATES = [("entropy",), ("hyperbolic",), ("quadratic",), ("quadratic", False)]


def profiled(target, tolerance, conjugate):
    constraints = Constraints.of(np.eye(4)[:, 1:], np.full(3, tolerance))
    return Profiled(MATRIX, BASE, target, constraints, conjugate, groups=Absorbed(CODES, SHARES))


@pytest.mark.parametrize("tolerance", [0.0, 0.1])
@pytest.mark.parametrize("dispersion", CONJUGATES)
def test_the_weights_are_those_of_dummies(dispersion, tolerance):
    target, conjugate = np.array([1, 0.4, -0.3, 0.1]), conjugate_of(*dispersion)
    wide = np.hstack([MATRIX, np.eye(15)[CODES, 1:]])
    constraints = Constraints.of(np.eye(18)[:, 1:], np.pad(np.full(3, tolerance), (0, 14)))
    expected = Problem(wide, BASE, np.append(target, SHARES[1:]), constraints, conjugate).solve()
    assert_allclose(
        profiled(target, tolerance, conjugate).solve().weights, expected.weights, atol=1e-9
    )


@pytest.mark.parametrize("dispersion", CONJUGATES[:3])
def test_a_target_beyond_the_groups_reach_is_proved_infeasible(dispersion):
    reach = SHARES @ MATRIX[:, 1].reshape(-1, 15).max(axis=0)
    assert reach + 0.1 < MATRIX[:, 1].max()
    with pytest.raises(NoSolution) as caught:
        profiled(np.array([1, reach + 0.1, 0, 0]), 0.0, conjugate_of(*dispersion)).solve()
    assert caught.value.certain
