"""How follow-up ended is read rightly, or the user is told."""

import re

import numpy as np
import pytest
from samples import assert_same, build

import statsmed
from statsmed import DataError, DataWarning, OptionError

DATA = statsmed.simulation.censored(500).sample(1)
DIED, ODD = DATA.event == 1, DATA.index % 2 == 1


def fit(outcome, data=DATA, **call):
    return build(data, formula=f"{outcome} ~ x1", **{"horizon": 1.0} | call).fit()


def ending(event, first, second):
    return DATA.assign(end=np.where(DIED, event, np.where(ODD, first, second)))


def line(result, heading):
    return " ".join(str(result.summary()).split()).partition(heading)[2][:130]


@pytest.mark.parametrize("outcome", ["Surv(time, end == 'died')", "Surv(time, end, cause='died')"])
@pytest.mark.parametrize("slip", ["Died", ""])
def test_slips_in_the_status_are_named(outcome, slip):
    data = ending("died", "censored", "censored")
    data.loc[data.index[DIED][:9], "end"] = slip
    with pytest.warns(DataWarning, match=repr(slip)):
        fit(outcome, data)


def test_a_code_in_the_status_is_named_once():
    with pytest.warns(DataWarning, match="label -99") as caught:
        fit("Surv(time, event, cause=1)", DATA.assign(event=DATA.event.mask(DATA.index < 9, -99)))
    assert len(caught) == 1


@pytest.mark.parametrize("label", ["alive", "Lost to follow-up", "withdrew", "admin_censored"])
def test_a_second_mark_of_censoring_warns_and_the_remedy_mends_it(label):
    data = ending("died", "censored", label)
    with pytest.warns(DataWarning, match="reads like censoring") as caught:
        fit("Surv(time, end, cause='died')", data)
    remedy = re.search(r"censored=\[.*\]", str(caught[0].message))[0]
    assert_same(fit(f"Surv(time, end, cause='died', {remedy})", data), fit("Surv(time, event)"))


@pytest.mark.parametrize("label", ["transplant", "discharged alive", "graft lost"])
def test_the_summary_names_what_competes(label):
    result = fit("Surv(time, end, cause='died')", ending("died", "censored", label))
    assert line(result, "Competing events: ").startswith(label)


@pytest.mark.parametrize(
    ("levels", "arguments"),
    [
        (("died", "lost", "alive"), "cause='died', censored=['lost', 'moved']"),
        (("1", "0", "2"), "cause='1', censored=0"),
        ((1, 0, 2), "cause=1, censored='0'"),
        ((1, 0, 2), "cause='1'"),
        ((1, 0, 2), "cause=True"),
        ((1, 0, 2), "cause=[1, 2]"),
        ((1, 3, 2), "cause=1, censored=[0]"),
        ((1, 0, 2), "cause=1, censored=[0, 1]"),
    ],
)
def test_levels_that_cannot_be_meant(levels, arguments):
    with pytest.raises(DataError, match="levels of end"):
        fit(f"Surv(time, end, {arguments})", ending(*levels))


def test_no_censoring_can_be_declared():
    data = ending("stroke", "cancer", "cancer")
    plain = build(data, formula="I((time <= 1) & (end == 'stroke')) ~ x1").fit()
    result = fit("Surv(time, end, cause='stroke', censored=[])", data)
    assert_same(result, plain)
    assert line(result, "Censoring: ").startswith("none before the horizon")
    with pytest.warns(DataWarning, match=r"censored=\[\]"):
        assert_same(fit("Surv(time, end, cause='stroke', censored=0)", data), plain)


def test_a_recoding_that_misses_a_level():
    with pytest.raises(DataError, match="has no value in"):
        fit("Surv(time, end.map({'died': 1, 'a': 0}))", ending("died", "a", "b"))


def test_the_event_is_guessed_from_its_meaning_or_not_at_all():
    data = ending("Dead", "Surviving", "Surviving")
    with pytest.raises(DataError) as caught:
        fit("Surv(time, end)", data)
    offered = re.search(r"Surv\(.*?\)", str(caught.value))[0]
    assert_same(fit(offered, data), fit("Surv(time, event)"))
    with pytest.raises(DataError, match="== <the event's level>"):
        fit("Surv(time, end)", ending("A", "B", "B"))


@pytest.mark.parametrize("outcome", ["event, days", "event, days, cause=1", "end, time"])
def test_time_and_event_in_the_wrong_order(outcome):
    data = ending("died", "alive", "alive").assign(days=np.ceil(DATA.time * 30))
    with pytest.raises(DataError, match="time comes first"):
        fit(f"Surv({outcome})", data)


@pytest.mark.parametrize("missing", ["drop", "weight"])
@pytest.mark.parametrize("column", ["time", "event"])
def test_blanks_for_the_censored(column, missing):
    data = DATA.assign(**{column: DATA[column].where(DIED)})
    model = build(data, formula="Surv(time, event) ~ x1", horizon=0.5, missing=missing)
    for call in (model.fit, lambda: model.fit_by(ODD)):
        with pytest.warns(DataWarning) as caught:
            call()
        said = " ".join(str(each.message) for each in caught)
        assert re.search(f"{column} is .*[Ff]ill it in", said)
        assert "missing='weight'" not in said


def test_blanks_that_fall_anywhere_bring_no_warning():
    data = DATA.assign(time=DATA.time.mask(DATA.index % 20 == 0))
    assert fit("Surv(time, event)", data).nobs == 475


def test_the_summary_claims_a_cox_model_only_where_one_is_fitted():
    assert "(Cox)" in line(fit("Surv(time, event)"), "Censoring:")
    early = DATA.index[~DIED & (DATA.time < 1)]
    few = DATA.assign(event=~DATA.index.isin(early[:3]))
    assert "Cox" not in line(fit("Surv(time, event)", few), "Censoring:")
    one_arm = few.assign(event=few.event & (DIED | (DATA.d == 1)))
    one_arm.loc[early[DATA.d[early] == 1][0], "event"] = False
    text = line(fit("Surv(time, event)", one_arm), "Censoring:")
    assert "(Cox); given the arm alone with d = 1" in text


@pytest.mark.parametrize("size", [40, 60, 500])
def test_a_horizon_that_is_offered_has_enough_at_risk(size):
    data = DATA.head(size)
    with pytest.raises(OptionError) as caught:
        fit("Surv(time, event)", data, horizon=None)
    horizon = float(re.search(r"horizon=([\d.]+),", str(caught.value))[1])
    assert data[data.time >= horizon].groupby("d").size().min() >= 10
