import itertools

import numpy as np
import pytest

from statsmed.report.figures import plot_diagram

pyplot = pytest.importorskip("matplotlib.pyplot")
from matplotlib.patches import FancyArrowPatch, Polygon, Rectangle  # noqa: E402
from matplotlib.path import Path  # noqa: E402

LONG = r"_Perceived $\frac$ harm WWWWWWWWWWWW to the local economy, schools and hospitals"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def diagram(count, name="m", ax=None, **options):
    blocks = {f"{name}{j}": [(f"NIE1[{name}{j}]", j / 10, -0.25, 0.951)] for j in range(count)}
    direct = (f"direct {name}", -0.001, -0.3, np.inf)
    figure = plot_diagram((f"d {name}", "y"), [direct], blocks, ax, **options)
    figure.draw_without_rendering()
    return figure


def parts(figure):
    ax = figure.axes[0]
    boxes = [p.get_window_extent() for p in ax.patches if isinstance(p, Rectangle)]
    arrows = [
        p.get_data_transform().transform(p._posA_posB)
        for p in ax.patches
        if isinstance(p, FancyArrowPatch)
    ]
    arrows += [p.get_transform().transform(p.xy) for p in ax.patches if isinstance(p, Polygon)]
    return {text.get_text(): text.get_window_extent() for text in ax.texts}, boxes, arrows


def inside(inner, outer):
    return (inner.min >= outer.min).all() and (inner.max <= outer.max).all()


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("name", ["m", LONG], ids=["short", "long"])
@pytest.mark.parametrize(
    ("count", "ordered", "linked"),
    [(1, True, 0), (3, False, 0), (8, True, 0), (1, False, 3), (3, True, 2)],
)
def test_nothing_overlaps(count, ordered, name, given, linked):
    ax = pyplot.subplots(1, 2, figsize=(12, 9), layout="constrained")[1][0] if given else None
    beneath = {"beneath": [(name, 0, -1, 1), ("ATE", 1, 0, 2)], "note": name}
    links = {
        f"{name}{j}": [[(f"{side}{j} {name[:30]}", 1, 0, 2)] * linked for side in "ab"]
        for j in range(count)
    }
    figure = diagram(count, name, ax, ordered=ordered, links=links, **beneath)
    texts, boxes, arrows = parts(figure)
    assert all(inside(each, figure.axes[0].bbox) for each in [*texts.values(), *boxes])
    for kind in (texts.values(), boxes):
        assert not any(a.overlaps(b) for a, b in itertools.combinations(kind, 2))
    assert all(inside(t, b) or not t.overlaps(b) for t in texts.values() for b in boxes)
    lines = [Path(ends) for ends in arrows]
    obstacles = [*texts.values(), *(box.padded(-0.5) for box in boxes)]
    assert not any(line.intersects_bbox(box, filled=False) for line in lines for box in obstacles)
    crossing = sum(a.intersects_path(b, filled=False) for a, b in itertools.combinations(lines, 2))
    assert crossing <= 2 * count * bool(linked)  # an arrow with links has an elbow


@pytest.mark.parametrize("ordered", [False, True])
def test_arrows_follow_the_causal_order_and_each_box_holds_its_effect(ordered):
    texts, boxes, arrows = parts(diagram(3, ordered=ordered))

    def held(point):
        (box,) = [box for box in boxes if box.padded(0.5).contains(*point)]
        return sorted((text for text in texts if inside(texts[text], box)), key=len)

    names = ["m0", "m1", "m2"]
    expected = {("d m", "y"), *(("d m", m) for m in names), *((m, "y") for m in names)}
    expected |= set(itertools.pairwise(names)) if ordered else set()
    assert {(held(start)[0], held(end)[0]) for start, end in arrows} == expected
    assert ["m2", "NIE1[m2]: 0.2 (−0.2, 1.0)"] in [held(end) for _, end in arrows]


def test_labels_digits_and_effects_without_numbers():
    labels = {"m0": "Anxiety", "ATE": "Total", "y": "Vote"}
    figure = diagram(1, labels=labels, digits=2, beneath=[("ATE", np.nan, np.nan, np.nan)])
    assert set(parts(figure)[0]) == {
        "d m",
        "Vote",
        "Anxiety",
        "NIE1[Anxiety]: 0.00 (−0.25, 0.95)",
        "direct m: 0.00 (−0.30, ∞)",
        "Total: not identified",
    }
