"""Numbers from R 4.2.2, with the package named, or else from a separate NumPy calculation."""

import numpy as np
import pytest
from samples import MODELS, shared_data

import statsmed

MINIMAL, _, LOGIT, REGRESSION = MODELS
FRAMING = statsmed.datasets.load_framing()


def framing(kind, **call):
    return kind.from_formula("immigr ~ age + educ + gender + income", FRAMING, **call)


def assert_values(model, names, values):
    options = {"estimator": "ipw"} if isinstance(model, LOGIT) else {}
    found = model.fit(**options).params[names.split()]
    expected = np.array(values.split(), dtype=float)
    np.testing.assert_allclose(found, expected, atol=6e-8, rtol=2e-8)


FIVE = "ATE NDE0 NDE1 NIE0 NIE1"


@pytest.mark.parametrize(
    ("kind", "arm", "values"),
    [
        (MINIMAL, 1, "0.3991163 0.2161423 0.1400790 0.2590374 0.1829741"),
        (MINIMAL, 3, "-0.2199161 -0.1374953 -0.1081826 -0.1117334 -0.0824208"),
        # The NIEs are also those of mediation, fully interacted.
        (REGRESSION, 1, "0.3959792 0.2100113 0.1358247 0.2601545 0.1859679"),
    ],
)
def test_arms(kind, arm, values):
    call = {"treatment": "cond", "mediators": "emo", "control": 4}
    assert_values(framing(kind, treated=arm, **call), FIVE, values)
    suffixed = " ".join(f"{name}[T.{arm}]" for name in FIVE.split())
    assert_values(framing(kind, **call), suffixed, values)


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (MINIMAL, "0.4223239 0.2269465 0.1879339 0.2343900 0.1953774"),
        # causalweight's medweight(ATET=TRUE, logit=TRUE, trim=0)
        (LOGIT, "0.4207077 0.2748579 0.1886338 0.2320739 0.1458498"),
    ],
)
@pytest.mark.parametrize("target", ["treated", FRAMING["treat"] == 1], ids=["word", "mask"])
def test_on_the_treated(kind, values, target):
    model = framing(kind, treatment="treat", mediators="emo + p_harm", target=target)
    assert_values(model, FIVE, values)


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (MINIMAL, "63.007641 29.895831 39.008833 23.998808 33.111811"),
        (REGRESSION, "62.725980 32.479599 37.667858 25.058122 30.246382"),
    ],
)
def test_lost_outcomes(kind, values):
    formula = "cd496 ~ age + wtkg + karnof + cd40 + cd80 + symptom + str2"
    call = {"treatment": "treat", "mediators": "cd420", "missing": "weight"}
    assert_values(kind.from_formula(formula, shared_data("actg175"), **call), FIVE, values)


@pytest.mark.parametrize(
    ("kind", "split", "values"),
    [
        # paths 0.1.1, fully interacted: types I and II
        (REGRESSION, 1, "-0.0957300 -0.0704293 -0.0344368 -0.0408957"),
        (REGRESSION, 0, "-0.0527637 -0.1099378 -0.0167819 -0.0620084"),
        (MINIMAL, 1, "-0.1160368 -0.0808235 -0.0344430 -0.0331095"),
        (MINIMAL, 0, "-0.0602472 -0.1655731 0.0285359 -0.0671284"),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmed.EffectiveSampleSizeWarning")
def test_paths(kind, split, values):
    data = shared_data("tatar")
    blocks = {g: f"trust_{g} + victim_{g} + fear_{g}" for g in ("g1", "g2", "g3")}
    formula = "annex ~ " + " + ".join(data.columns[:8])
    model = kind.from_formula(
        formula, data, treatment="violence", mediators=blocks, estimand="paths"
    )
    assert_values(
        model, " ".join([f"NDE{1 - split}", *(f"NIE{split}[{g}]" for g in blocks)]), values
    )


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (MINIMAL, "0.1547373 0.0915719 0.0665961 0.1326092"),
        (REGRESSION, "0.1177435 0.0795322 0.0727877 0.0914196"),
    ],
)
@pytest.mark.parametrize("blocks", [["emo", "p_harm"], ["p_harm", "emo"]])
def test_interventional(kind, values, blocks):
    model = framing(kind, treatment="treat", mediators=blocks, estimand="interventional")
    assert_values(model, "IIE0[emo] IIE0[p_harm] IIE1[emo] IIE1[p_harm]", values)


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (MINIMAL, "-0.3707094 -0.2477256"),
        (REGRESSION, "-0.3644905 -0.2550242"),
        # DirectEffects' cde_ipw, without cross-fitting or trimming
        (LOGIT, "-0.4967164 -0.3643702"),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
def test_controlled(kind, values):
    model = kind.from_formula(
        "strike ~ ally + trade + h1 + i1 + p1 + e1 + r1 + male + white + age + ed4",
        shared_data("peace"),
        treatment="democ",
        mediators="immoral",
        intermediates="threatc + cost + successc",
        estimand="controlled",
    )
    assert_values(model, "CDE[0] CDE[1]", values)
