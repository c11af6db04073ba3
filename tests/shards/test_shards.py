"""Dask frames on the default scheduler, against the same fits in memory."""

import io

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import MODELS, assert_same, build, draw

import statsmed

MINIMAL, CBPS, LOGIT, REGRESSION = MODELS
ROWS, SHARD = 60_000, 20_000


def sample():
    data, rng = draw(ROWS), np.random.default_rng(1)
    firm, state = np.arange(ROWS) // 12, rng.integers(40, size=ROWS)
    shock = rng.normal(size=ROWS // 12)[firm] + rng.normal(size=40)[state] * 0.3
    # The formulas below lack this curve.
    data["y"] += 0.3 * np.cos(data.x1) + shock * (1 + data.d)
    data["m2"] = 0.3 * data.m + 0.3 * data.d + rng.normal(size=ROWS)
    data["y"] += 0.3 * data.m2
    event, loss = rng.exponential(np.exp(-0.3 * data.m)), rng.exponential(2, ROWS)
    return data.assign(
        firm=firm,
        state=state,
        dose=data.d + rng.normal(size=ROWS),
        arm=data.d + (rng.random(ROWS) < 0.3),
        high=data.m > 0.3,
        old=data.w > 1.2,
        time=np.minimum(event, loss),
        event=event <= loss,
        gappy=data.y.mask(rng.random(ROWS) < 0.1),
    )


DATA = sample()


def lazy(data=DATA, order="d", partitions=4):
    """Sorted by arm, so that no partition could be fitted on its own."""
    return dd.from_pandas(data.sort_values(order), npartitions=partitions, sort=False)


def sharded(data=DATA, *args, **call):
    return build(lazy(data), *args, shard_rows=SHARD, **call)


def assert_close(result, expected, errors=0.1):
    assert (abs(result.params - expected.params) / expected.bse).max() < errors
    assert_allclose(result.bse, expected.bse, rtol=0.02)
    assert_allclose(*(np.diff(own.conf_int()) for own in (result, expected)), rtol=0.025)
    assert result.nobs == expected.nobs


def clustered(*groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": list(groups)}}


CASES = {
    **{kind.__name__: (kind, "y ~ x1 + x2 + group", {}, {}) for kind in MODELS},
    "terms that learn": (MINIMAL, "standardize(y) ~ bs(x1, df=4) + I(w > w.median())", {}, {}),
    "weights and target": (MINIMAL, "y ~ x1", {"sample_weights": "w", "target": "old"}, {}),
    "arms": (MINIMAL, "y ~ x1", {"treatment": "arm", "control": 0}, {"tolerance": 0.02}),
    "paths": (MINIMAL, "y ~ x1", {"estimand": "paths", "mediators": ["m", "m2"]}, {}),
    "controlled": (MINIMAL, "y ~ x1", {"estimand": "controlled", "mediators": "high"}, {}),
    "four-way": (MINIMAL, "y ~ x1", {"estimand": "four-way", "mediator_at": 1}, {}),
    "doses": (MINIMAL, "y ~ x1", {"treatment": "dose", "doses": (0, 1), "moderator": "old"}, {}),
    "product": (REGRESSION, "y ~ x1", {"moderator": "x2"}, {"interaction": False}),
    "censored": (MINIMAL, "Surv(time, event == 1) ~ x1", {"horizon": 1}, {}),
    "missing": (MINIMAL, "gappy ~ x1", {"missing": "weight"}, {}),
    "small clusters": (MINIMAL, "y ~ x1", {}, clustered("firm")),
    "large clusters": (MINIMAL, "y ~ x1", {}, clustered("state")),
    "two ways": (MINIMAL, "y ~ x1", {}, clustered("firm", "state")),
    "small groups": (MINIMAL, "y ~ x1 | firm + group", {}, {}),
    "large groups": (REGRESSION, "y ~ x1 | state", {}, {}),
    "few groups": (MINIMAL, "y ~ x1 | group^old", {}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_shards_agree_with_the_fit_in_memory(case):
    kind, formula, call, options = CASES[case]
    expected = build(DATA, kind, formula, **call).fit(**options)
    result = sharded(DATA, kind, formula, **call).fit(**options)
    # In shards this small, six deals moved the doses' effects by 0.06 to 0.21 standard errors.
    assert_close(result, expected, 0.25 if case == "doses" else 0.1)
    assert result.cov_kwds == expected.cov_kwds
    ours, theirs = (dict(own.summary().tables[0].data) for own in (result, expected))
    assert ours.pop("Shards:").startswith("3,") and ours == theirs
    assert_allclose(result.diagnostics()["ess"], expected.diagnostics()["ess"], rtol=0.03)
    assert set(result.balance()["term"]) == set(expected.balance()["term"])


def test_interventional_effects():
    call = {"estimand": "interventional", "mediators": ["m", "m2"]}
    result, expected = sharded(**call).fit(), build(DATA, **call).fit()
    assert (abs(result.params - expected.params) <= 0.1 * expected.bse.max()).all()
    assert_allclose(result.bse.filter(like="IIE"), expected.bse.filter(like="IIE"), rtol=0.02)


def test_mediate():
    call = {"treatment": "d", "mediators": "m", "cluster": "firm"}
    result = statsmed.mediate("y ~ x1 + x2", lazy(), shard_rows=ROWS // 2, **call)
    # Each shard learns for itself, and these are a thirtieth of the default size.
    assert_close(result, statsmed.mediate("y ~ x1 + x2", DATA, **call), 0.2)
    assert "shard_rows=30000" in result.call and "links()" not in str(result.summary())


def test_neither_order_nor_partitions_matter_and_the_seed_does():
    first, second = (
        build(lazy(DATA, *how), formula="y ~ cr(x1, df=3)", shard_rows=SHARD)
        for how in (("d", 4), ("x1", 7))
    )
    assert_same(first.fit(), second.fit(), 1e-12)
    assert (first.fit(rng=1).params != first.fit().params).all()


@pytest.mark.parametrize("copies", [3, 3000])
def test_rows_that_repeat_are_dealt_apart(copies):
    data = pd.concat([DATA[:SHARD]] * 3, ignore_index=True)
    if copies == 3000:
        data = data[["d", "m", "y"]].gt(0.4).astype(int)
    frame = dd.from_pandas(data, npartitions=3)
    expected = build(data, formula="y ~ 1").fit()
    result = build(frame, formula="y ~ 1", shard_rows=SHARD).fit()
    assert_close(result, expected)
    # Copies that shared a shard would share their weight.
    assert result.weights["Y0M0"].compute().groupby(data.y).nunique().mean() > 1.3


@pytest.mark.parametrize("shard_rows", [SHARD, None])
def test_weights_are_lazy_and_balance_the_whole(shard_rows):
    data = DATA.assign(x2=DATA.x2.mask(DATA.index % 50 == 0)).rename_axis("person")
    result = build(frame := lazy(data), shard_rows=shard_rows, sample_weights="w").fit()
    assert isinstance(result.weights["Y1M0"], dd.Series)
    assert (
        result.weights.partitions[2]
        .compute()
        .index.equals(frame.partitions[2].dropna(subset="x2").compute().index)
    )
    weights = result.weights.compute()
    used = data.loc[weights.index]
    assert_allclose(weights.T @ used.x1, np.average(used.x1, weights=used.w), atol=1e-8)
    assert_allclose(weights.T @ used.y, result.potential_outcomes["estimate"])


def test_one_shard_is_the_fit_in_memory_and_reads_only_what_it_uses():
    read = set()

    def partition(number, columns=None):
        read.update(columns or DATA.columns)
        return DATA[:3000].iloc[number * 1000 :][:1000][columns or DATA.columns]

    frame = dd.from_map(partition, range(3), meta=DATA[:0])
    result, expected = (build(own, subset=own.x2 < 2).fit() for own in (frame, frame.compute()))
    read.clear()
    for shard_rows in None, 1000:
        build(frame, shard_rows=shard_rows).fit(**clustered("firm"))
    assert read == {"y", "d", "m", "x1", "x2", "firm"}
    assert str(result.summary()) == str(expected.summary())
    assert result.params.equals(expected.params)
    assert_same(
        *(own.get_robustcov_results("cluster", groups="firm") for own in (result, expected))
    )
    assert_same(*(own.model.fit_by("old")[True] for own in (result, expected)))


@pytest.mark.parametrize(
    ("term", "named"),
    [
        ("rare", "rare = a "),
        ("C(rare, Treatment('a'))", "= a "),
        ("flag", "flag = 1 "),
        ("group * some", "group = a with some = True"),
    ],
)
def test_a_level_too_rare_for_a_shard_is_named(term, named):
    few = DATA.index.isin(DATA.groupby("d").head(2).index)
    some = DATA.old & (DATA.group != "a")
    some[DATA[DATA.group == "a"].groupby("d").head(2).index] = True
    data = DATA.assign(rare=DATA.group.replace("a", "d").mask(few, "a"), flag=few * 1, some=some)
    with pytest.warns(statsmed.DataWarning, match=f"Too rare.*{named}"):
        result = sharded(data, formula=f"y ~ x1 + {term}").fit()
    # The merged rows are not adjusted for their own level.
    assert_close(result, build(data, formula=f"y ~ x1 + {term}").fit(tolerance="stable"), 0.15)


def test_a_common_level_that_an_arm_lacks_is_still_an_error():
    with pytest.raises(statsmed.InfeasibleBalanceError, match="For shard . of 3.*only in"):
        sharded(
            DATA.assign(group=DATA.group.mask((DATA.d == 1) & DATA.old, "z")), formula="y ~ group"
        ).fit()


def test_gaps_that_only_one_shard_has(monkeypatch):
    monkeypatch.setattr("statsmed.shards.pilot._PILOT_ROWS", 2000)
    data = DATA.assign(y=DATA.y.mask(DATA.index == 7))
    result, expected = (own(data, missing="weight").fit() for own in (sharded, build))
    assert_close(result, expected)
    assert result.diagnostics()["rows"].equals(expected.diagnostics()["rows"])


def test_a_small_pilot_has_every_level_and_the_whole_range(monkeypatch):
    monkeypatch.setattr("statsmed.shards.pilot._PILOT_ROWS", 3000)
    data = DATA.assign(group=DATA.group.mask(DATA.index < 90, "0").astype("category"))
    formula = "y ~ bs(x1, df=4) + group"
    result, expected = (own(data, formula=formula).fit() for own in (sharded, build))
    assert_close(result, expected)
    assert list(result.balance()["term"]) == list(expected.balance()["term"])


def test_lost_rows_are_counted_over_all_shards():
    data = DATA.assign(x1=DATA.x1.mask(DATA.index % 4 == 0))
    with pytest.warns(statsmed.DataWarning, match="^15000 of 60000 rows were dropped"):
        sharded(data).fit()


def test_many_shards_warn():
    with pytest.warns(statsmed.DataWarning, match="12 shards are many"):
        build(lazy(DATA[:3600]), REGRESSION, shard_rows=300).fit()


def test_the_result_has_its_tables_plots_and_file():
    result, stream = sharded().fit(), io.BytesIO()
    result.save(stream)
    loaded = statsmed.load(io.BytesIO(stream.getvalue()))
    assert str(loaded.summary()) == str(result.summary())
    assert "60,000" in statsmed.table(loaded, proportion=True).as_text()
    assert len(result.plot_balance().axes) == 4
    assert f"of {DATA.d.sum():,}" in result.plot_weights().axes[0].get_yticklabels()[3].get_text()
    plt.close("all")
    for needs_rows in result.links, result.sensitivity, result.model.compare:
        with pytest.raises(statsmed.NotApplicableError, match="3 shards.*data.sample"):
            needs_rows()


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        ({"formula": "y ~ pd.qcut(x1, 3)"}, {}, "depends on the other rows"),
        ({"formula": "y ~ x1 | I(firm // 2)"}, {}, "Make the fixed effect"),
        ({"formula": "y ~ x3"}, {}, "neither a column"),
        ({"sample_weights": DATA.w}, {}, "takes a column's name"),
        ({"sample_weights": "v"}, {}, "no column 'v'"),
        ({"subset": DATA.old}, {}, "takes a mask"),
        ({"estimand": "surrogate", "outcome_data": DATA}, {}, "joins two samples"),
        ({}, {"tolerance": "tune"}, "Use tolerance='stable'"),
        ({}, clustered("firms"), "Did you mean 'firm'"),
        ({}, clustered(DATA.firm), "must name one of its columns"),
        ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "firm", "strata": "old"}}, "no strata"),
    ],
)
def test_refusals(call, options, message):
    with pytest.raises(statsmed.StatsmedError, match=message):
        sharded(**call).fit(**options)


def test_shard_rows_needs_dask():
    with pytest.raises(statsmed.OptionError, match="is for a Dask frame"):
        build(DATA, shard_rows=SHARD)


@pytest.mark.parametrize("shard_rows", [SHARD, None])
@pytest.mark.parametrize(
    ("column", "value", "call", "message"),
    [
        ("x1", np.inf, {}, "x1 is infinite"),
        ("y", "n/a", {}, "y must be numeric"),
        ("w", -1.0, {"formula": "y ~ np.log(w)"}, r"np.log\(w\) is infinite or undefined"),
        ("w", -1.0, {"sample_weights": "w"}, "'w' is negative"),
        ("m", np.nan, {"missing": "raise"}, "missing in m"),
        ("time", -1.0, {"formula": "Surv(time, event) ~ x1", "horizon": 1}, "time is negative"),
    ],
)
def test_a_bad_value_is_named_with_its_partition(shard_rows, column, value, call, message):
    def partition(number):
        part = DATA[number::4].copy()
        if number == 2:
            part[column] = part[column].mask(part.index == 402, value)
        return part

    frame = dd.from_map(partition, range(4), meta=DATA[:0])
    with pytest.raises(statsmed.DataError, match=f"For partition 2: .*{message}"):
        build(frame, shard_rows=shard_rows, **call).fit()


def test_parquet_files_keep_their_numbers(tmp_path):
    lazy(DATA[:4000], partitions=8).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    weights = build(frame, shard_rows=2000).fit().weights
    assert weights.map_partitions(len).compute().tolist() == [500] * 8


def test_progress(capsys):
    build(lazy(DATA[:2000]), shard_rows=1000, progress=True).fit()
    shown = capsys.readouterr().err
    assert "Reading" in shown and "Fitting" in shown
