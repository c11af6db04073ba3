"""The bootstrap choice of tolerances."""

import numpy as np
import pytest
from samples import assert_same, build, draw

import statsmed

SMALL = {"tolerance": "tune", "grid_size": 12, "n_resamples": 8}


def test_the_path_is_the_papers_criterion_on_centred_terms():
    data = draw().sort_values("d", kind="stable")
    result = build(data).fit(rng=5, **SMALL)
    rng, terms = np.random.default_rng(5), data[["x1", "x2", "m"]]
    terms = ((terms - terms.mean()) / terms.std(ddof=0)).to_numpy()
    resamples = [rng.integers(300, size=300) for _ in range(8)]
    for name, first, width in ("Y1M1", None, 2), ("Y1M0", "Y0M0", 3):
        path, own = result.tuning.query("weights == @name"), (data.d == 1).to_numpy()
        target = np.zeros(2) if first is None else result.weights[first] @ terms
        assert path["tolerance"].max() == pytest.approx((300 * (width + 1)) ** -0.5)
        for tolerance, criterion in zip(path["tolerance"], path["criterion"], strict=True):
            weights = np.zeros(300)
            weights[own] = statsmed.solve_weights(
                terms[own, :width], target, tolerance=tolerance
            ).weights
            gaps = [weights[rows] @ terms[rows, :width] - target for rows in resamples]
            assert criterion == pytest.approx(np.abs(gaps).sum(axis=1).mean())
        chosen = path[path["chosen"]].squeeze()
        assert chosen["criterion"] == path["criterion"].min()
        assert chosen["tolerance"] == result.diagnostics().loc[name, "tolerance"]
    assert "tuned tolerances" in str(result.summary())


def test_tuning_is_seeded_and_free_of_origins():
    data = draw()
    result = build(data).fit(rng=1, **SMALL)
    assert_same(build(data.assign(x1=data.x1 * 50 + 2000)).fit(rng=1, **SMALL), result)
    assert not result.tuning.equals(build(data).fit(rng=2, **SMALL).tuning)


def test_infeasible_points_are_skipped():
    data = statsmed.datasets.load_framing()
    terms = statsmed.sieve(
        data, ["age", "educ_score", "income", "gender"], degree=3, interactions=4
    )
    model = statsmed.MinimalWeightsMediation.from_formula(
        f"anti_info ~ {terms}", data, treatment="treat", mediators="p_harm + emo + anx"
    )
    path = model.fit(rng=0, **SMALL).tuning
    skipped = path[path["criterion"].isna()]
    assert skipped[["weights", "tolerance"]].to_numpy().tolist() == [["Y1M0", 0.0]]


@pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
def test_a_grid_with_no_feasible_point_moves_to_where_there_are_some():
    design, moved = statsmed.simulation.linear(150, 20, -1, 0.5), 0
    for seed in range(6):
        model = design.model(design.sample(seed))
        tuned = model.fit(rng=0, **SMALL)
        assert tuned.tuning.query("chosen")["criterion"].notna().sum() == 4
        moved += tuned.tuning["tolerance"].max() > (150 * 21) ** -0.5
    assert moved >= 3


def test_tuning_options_are_not_ignored():
    with pytest.raises(statsmed.OptionError, match="for tolerance='tune'"):
        build(draw()).fit(grid_size=10)
