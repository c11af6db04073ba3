import pytest
from hypothesis import given
from hypothesis import strategies as st

from statsmed._options import counted
from statsmed.report.labels import effect_label, term_label

LABELS = {"age": "Age", "a b": "Pay", "g": "Group", "g[T.c]": "Carers", "h:k": "Both"}


@pytest.mark.parametrize(
    ("column", "plain", "labelled"),
    [
        ("C(education)[T.2]", "education: 2", None),
        ("g[a]", "g: a", "Group: a"),
        ("C(g, Treatment(reference='a)'))[T.b]", "g: b", "Group: b"),
        ("g[T.c]:age", "(g: c) × age", "Carers × Age"),
        ("g[T.it's 9:30]:C(h)[T.[0, 5)]", "(g: it's 9:30) × (h: [0, 5))", ...),
        ("h:k", "h × k", "Both"),
        ('Q("a b")', "a b", "Pay"),
        ("C(Q('a b'))[T.1]", "a b: 1", "Pay: 1"),
        ("I(Q('a b') ** 2)", "(a b)²", "Pay²"),
        ("I(age ** 2)^2", "(age²)²", "(Age²)²"),
        ("I(age ** 2) * g[T.b]", "age² × (g: b)", "Age² × (Group: b)"),
        ("I(age > 50)[T.True]", "age > 50: True", "Age > 50: True"),
        ("I(g == 'age'):np.log(age)", "(g == 'age') × np.log(age)", ...),
        ("bs(age, df=4)[0]", "bs(age, df=4)[0]", "bs(Age, df=4)[0]"),
        ("weight [kg]^2", "(weight [kg])²", None),
        ("age at 12:30 (years", "age at 12:30 (years", None),
    ],
)
def test_columns_read_well(column, plain, labelled):
    assert term_label(column, {}) == plain
    if labelled is ...:
        labelled = plain.replace("(g", "(Group").replace("(age)", "(Age)")
    assert term_label(column, LABELS) == (labelled or plain)


@given(st.text("aCQI()[]'\"\\:*^2 .,\n", max_size=30))
def test_any_name_takes_its_label(name):
    assert term_label(name, {name: "Label"}) == "Label"


def test_effects_are_labelled_whole_or_by_parts():
    labels = {"NIE1": "Indirect", "emo": "Anxiety", "CDE[0]": "Untreated"}
    names = ["NIE1", "NIE1[emo]", "NIE1[emo][T.b]", "NIE0[emo]", "CDE[0]", "ATE[T.b]"]
    expected = ["Indirect", "Indirect: Anxiety", "Indirect: Anxiety, b", "NIE0[Anxiety]"]
    assert [effect_label(name, labels) for name in names] == [*expected, "Untreated", "ATE[T.b]"]


def test_counts():
    assert [counted(n, "row") for n in (0, 1, 1200)] == ["0 rows", "1 row", "1,200 rows"]
    assert counted(2, "stratum", "strata") == "2 strata"
