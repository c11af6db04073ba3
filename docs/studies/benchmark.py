"""Measure speed and memory. It updates results/benchmark.csv.

Needs the extra `benchmark`. Each row times both sides in turn, in one process with the same BLAS
threads, and keeps each side's fastest run. Name rows to run only those.
"""

from __future__ import annotations

import argparse
import gc
import platform
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import statsmed

RESULTS = Path(__file__).parent / "results"

Work = Callable[[], Any]


class Row(NamedTuple):
    work: str
    beside: str
    ours: float
    theirs: float
    unit: str = "s"


def make_data(n: int, k: int = 20, text: bool = False, seed: int = 0) -> pd.DataFrame:
    """A confounded sample in which the treatment depends on every covariate."""
    rng = np.random.default_rng(seed)
    columns: dict[str, Any] = {f"x{j}": rng.normal(size=n) for j in range(k)}
    total = sum(columns.values()) / np.sqrt(k)
    d = (rng.random(n) < expit(0.5 * total + 0.3 * columns["x0"])).astype(int)
    m = 0.6 * d + 0.5 * columns["x0"] + rng.normal(size=n)
    y = 0.5 * d + 0.7 * m + total + rng.normal(size=n)
    if text:
        columns[f"x{k - 1}"] = rng.choice(["north", "south", "east", "west"], n)
        columns[f"x{k - 2}"] = rng.choice(["low", "middle", "high"], n)
    return pd.DataFrame(columns | {"d": d, "m": m, "y": y})


def covariates(data: pd.DataFrame) -> str:
    return " + ".join(name for name in data.columns if name.startswith("x"))


def analysis(
    data: pd.DataFrame,
    kind: Any = statsmed.MinimalWeightsMediation,
    question: dict[str, Any] | None = None,
    **options: Any,
) -> Any:
    call = {"outcome": "y", "treatment": "d", "mediators": "m", **(question or {})}
    return kind.from_formula(f"{call.pop('outcome')} ~ {covariates(data)}", data, **call).fit(
        **options
    )


def ols(data: pd.DataFrame) -> pd.Series:
    return smf.ols(f"y ~ d + m + {covariates(data)}", data).fit(cov_type="HC0").bse


def fastest(
    *works: Work, repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    best = [np.inf] * len(works)
    for _ in range(repeats):
        for position, work in enumerate(works):
            gc.collect()
            start = clock()
            work()
            best[position] = min(best[position], clock() - start)
    return best


def peak_megabytes(work: Work) -> float:
    gc.collect()
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def fit_rows() -> Iterator[Row]:
    cases = [
        ("fit, n = 1e3", (1000,), 30),
        ("fit, n = 1e5", (100_000,), 15),
        ("fit, n = 1e6", (1_000_000,), 3),
        ("fit, n = 1e6, two text columns", (1_000_000, 20, True), 3),
        ("fit, n = 20,000, 300 terms", (20_000, 300), 3),
    ]
    for name, shape, repeats in cases:
        data = make_data(*shape)
        works = (lambda data=data: analysis(data).bse, lambda data=data: ols(data))
        yield Row(name, "`smf.ols`", *fastest(*works, repeats=repeats))


def solver_problem(n: int) -> tuple[np.ndarray, np.ndarray]:
    return np.random.default_rng(0).normal(size=(n, 20)), np.full(20, 0.1)


def calibration_rows() -> Iterator[Row]:
    import empirical_calibration as ec

    basis, target = solver_problem(500_000)
    works = (
        lambda: statsmed.solve_weights(basis, target).weights,
        lambda: ec.calibrate(basis, target[None], objective=ec.Objective.ENTROPY)[0],
    )
    np.testing.assert_allclose(works[0](), works[1](), rtol=1e-4)
    yield Row("`solve_weights`, 500,000 rows", "empirical_calibration", *fastest(*works, repeats=5))


def cvxpy_weights(basis: np.ndarray, target: np.ndarray, tolerance: float) -> np.ndarray:
    import cvxpy as cp

    relative = cp.Variable(len(basis))
    gap = basis.T @ relative / len(basis) - target
    balance = [cp.abs(gap) <= tolerance] if tolerance else [gap == 0]
    objective = cp.Maximize(cp.sum(cp.entr(relative)))
    cp.Problem(objective, [cp.mean(relative) == 1, *balance]).solve(cp.CLARABEL)
    return relative.value / len(basis)


def cvxpy_row(name: str, tolerance: float) -> Row:
    basis, target = solver_problem(50_000)
    found = {}
    (ours,) = fastest(
        lambda: found.update(
            ours=statsmed.solve_weights(basis, target, tolerance=tolerance).weights
        ),
        repeats=10,
    )
    (theirs,) = fastest(
        lambda: found.update(theirs=cvxpy_weights(basis, target, tolerance)), repeats=2
    )
    np.testing.assert_allclose(found["ours"], found["theirs"], rtol=1e-2)
    return Row(f"`solve_weights`, 50,000 rows, {name}", "cvxpy, Clarabel", ours, theirs)


def cvxpy_rows() -> Iterator[Row]:
    yield cvxpy_row("exact", 0.0)
    yield cvxpy_row("tolerance 0.02", 0.02)


def variant_rows() -> Iterator[Row]:
    variants = {"tolerance 0.02": {"tolerance": 0.02}, "quadratic": {"dispersion": "quadratic"}}
    for size, repeats in ("1e3", 30), ("1e5", 7), ("1e6", 3):
        data = make_data(int(float(size)))
        works = [lambda d=data, o=o: analysis(d, **o).bse for o in ({}, *variants.values())]
        exact, *others = fastest(*works, repeats=repeats)
        for name, seconds in zip(variants, others, strict=True):
            yield Row(f"fit, {name}, n = {size}", "exact entropy fit", seconds, exact)


def stable_rows() -> Iterator[Row]:
    designs = {
        "nothing relaxed, n = 1e3": statsmed.simulation.linear(1000),
        "nothing relaxed, n = 1e5": statsmed.simulation.linear(100_000, 20),
        "relaxed, 500 rows": statsmed.simulation.linear(500, 4, 0, 0.3, shift=2),
        "relaxed, 150 rows, 20 terms": statsmed.simulation.linear(150, 20, -1),
        "relaxed, 265 rows, 30 terms": statsmed.simulation.linear(265, 30, -1),
    }
    for name, design in designs.items():
        hard = design.sample(0)
        # Exact balance may be infeasible there, so its cost is taken with a random treatment.
        easy = hard.assign(d=np.arange(len(hard)) % 2) if name.startswith("relaxed") else hard
        works = (
            lambda data=hard: analysis(data, tolerance="stable").bse,
            lambda data=easy: analysis(data).bse,
        )
        yield Row(f"stable, {name}", "exact fit", *fastest(*works, repeats=15))


def estimand_rows() -> Iterator[Row]:
    data, rng = make_data(100_000), np.random.default_rng(1)
    data["arm"] = 2 * rng.integers(2, size=len(data)) + data["d"] + (rng.random(len(data)) < 0.2)
    blocks = ["m", "m2", "m3", "m4", "m5"]
    for name in blocks[1:]:
        data[name] = 0.2 * data["d"] + 0.3 * data["m"] + rng.normal(size=len(data))
    questions = {
        "five arms, n = 1e5": {"treatment": "arm", "control": 0},
        "paths through five blocks, n = 1e5": {"estimand": "paths", "mediators": blocks},
    }
    works = [lambda q=q: analysis(data, question=q).bse for q in ({}, *questions.values())]
    plain, *others = fastest(*works, repeats=7)
    for name, seconds, work in zip(questions, others, works[1:], strict=True):
        yield Row(name, "natural effects of two arms", seconds, plain)
        yield Row(f"{name}, memory", "the same", *map(peak_megabytes, (work, works[0])), "MB")


def survival_rows() -> Iterator[Row]:
    data, rng = make_data(1_000_000), np.random.default_rng(1)
    event = rng.exponential(size=len(data)) * np.exp(-0.2 * data["y"])
    loss = 2 * rng.exponential(size=len(data)) * np.exp(-0.2 * data["m"])
    data = data.assign(time=np.minimum(event, loss), event=event <= loss)
    question = {"outcome": "Surv(time, event)", "horizon": 1.0}
    censored, plain = fastest(
        lambda: analysis(data, question=question).bse, lambda: analysis(data).bse
    )
    yield Row("censored outcome, n = 1e6", "uncensored fit", censored, plain)
    (curve,) = fastest(analysis(data, question=question).curve, repeats=1)
    yield Row("curve of 50 points, n = 1e6", "censored fit", curve, censored)


def learner_rows() -> Iterator[Row]:
    from sklearn.ensemble import RandomForestRegressor

    def fit(n: int, learner: Any) -> Work:
        design = statsmed.simulation.smooth(n)
        return lambda: design.model(design.sample(0)).fit(outcome_learner=learner, rng=0).bse

    auto, forest = fastest(fit(1000, "auto"), fit(1000, RandomForestRegressor()), repeats=2)
    yield Row('"auto" learner, n = 1e3', "default random forest", auto, forest)
    smaller = auto
    for size in 4, 5:
        (seconds,) = fastest(fit(10**size, "auto"), repeats=1)
        yield Row(f'"auto" learner, n = 1e{size}', f"n = 1e{size - 1}", seconds, smaller)
        smaller = seconds


def mediate_rows() -> Iterator[Row]:
    for size, repeats in ("1e3", 3), ("1e5", 1):
        data = make_data(int(float(size)))
        call = partial(
            statsmed.mediate, f"y ~ {covariates(data)}", data, treatment="d", mediators="m"
        )
        works = (lambda own=call: own().summary(), lambda own=data: analysis(own).summary())
        yield Row(
            f"`mediate()` and its summary, n = {size}", "fit()", *fastest(*works, repeats=repeats)
        )


def tuning_rows() -> Iterator[Row]:
    design = statsmed.simulation.wong_chan(500, "B")
    model = design.model(design.sample(0))
    times = fastest(lambda: model.fit(tolerance="tune", rng=0), model.fit)
    yield Row("tuning at the paper's size, n = 500", "exact entropy fit", *times)


def cbps_rows() -> Iterator[Row]:
    data = make_data(100_000)
    long = sm.add_constant(data.drop(columns=["d", "y"]).to_numpy())
    short, treated = long[:, :-1].copy(), data["d"].to_numpy()
    times = fastest(
        lambda: analysis(data, statsmed.CBPSMediation).bse,
        lambda: [
            sm.Logit(d, x).fit(disp=False) for d in (treated, 1 - treated) for x in (short, long)
        ],
    )
    yield Row("CBPS fit, n = 1e5", "four `sm.Logit` fits", *times)


def bootstrap_rows() -> Iterator[Row]:
    data, timed = make_data(1000), 50
    terms = covariates(data)
    theirs = sm.stats.Mediation(
        smf.ols(f"y ~ d + m + {terms}", data), smf.ols(f"m ~ d + {terms}", data), "d", "m"
    )
    methods = ("exponential", "resample")
    *ours, seconds = fastest(
        *(lambda m=m: analysis(data).bootstrap(1000, m, rng=0, progress=False) for m in methods),
        lambda: theirs.fit(n_rep=timed),
        repeats=2,
    )
    for method, own in zip(methods, ours, strict=True):
        beside = f"`Mediation.fit`, {timed} replicates scaled to 1,000"
        yield Row(f"1,000 refits, {method}, n = 1e3", beside, own, seconds * 1000 / timed)


def dose_rows() -> Iterator[Row]:
    """In CPU time. Two doses take 6 steps, and 20 take 78."""
    data = make_data(100_000)
    data["dose"] = data["d"] + np.random.default_rng(1).normal(size=len(data))

    def seconds(runs: int, **call: Any) -> float:
        build, times = statsmed.MinimalWeightsMediation.from_formula, []
        for _ in range(runs):
            start = time.process_time()
            build(f"y ~ {covariates(data)}", data, mediators="m", **call).fit().conf_int()
            times.append(time.process_time() - start)
        return min(times)

    two = seconds(3, treatment="dose", doses=(0, 1))
    yield Row("two doses, n = 1e5", "a binary treatment", two, seconds(3, treatment="d"))
    curve = seconds(1, treatment="dose", doses=np.linspace(0, 1, 20))
    yield Row("20 doses, n = 1e5", "two doses, times 13 for the steps", curve, 13 * two)


def summary_rows() -> Iterator[Row]:
    """In CPU time, from the formula to the summary, with its check of the formula."""
    for size, repeats in ("1e3", 20), ("1e5", 7), ("1e6", 2):
        data = make_data(n := int(float(size)))
        data["g"] = np.random.default_rng(1).permutation(n) // 20
        formula, options = f"y ~ d + m + {covariates(data)}", {"cov_type": "cluster"}
        options |= {"cov_kwds": {"groups": data["g"]}}
        cases = [("summary", "", {}, {"cov_type": "HC0"})]
        cases += [("summary, clusters of 20", "clustered ", options, options)] * (n > 1000)
        for name, kind, ours, theirs in cases:
            times = fastest(
                lambda d=data, o=ours: analysis(d, **o).summary(),
                lambda d=data, f=formula, o=theirs: smf.ols(f, d).fit(**o).summary(),
                repeats=repeats,
                clock=time.process_time,
            )
            yield Row(f"{name}, n = {size}", f"{kind}`smf.ols` and its summary", *times)


def make_panel(n: int) -> pd.DataFrame:
    data, (firm, year) = make_data(n, 10), np.divmod(np.arange(n), 20)
    effects = np.random.default_rng(1).normal(size=n // 20)[firm] + year / 20
    return data.assign(firm=firm, year=year, m=data["m"] + effects, y=data["y"] + effects)


def panel_rows() -> Iterator[Row]:
    """In CPU time. Groups of 20 years, and 10 covariates."""
    import pyfixest

    def ours(data: pd.DataFrame) -> Work:
        formula, build = f"y ~ {covariates(data)} | firm + year", statsmed.MinimalWeightsMediation
        return lambda: (
            build.from_formula(formula, data, treatment="d", mediators="m").fit().summary()
        )

    small, data = make_panel(100_000), make_panel(1_000_000)
    formula = f"y ~ d + m + {covariates(data)} | firm + year"
    tenth, whole, theirs = fastest(
        ours(small),
        ours(data),
        lambda: pyfixest.feols(formula, data, vcov={"CRV1": "firm"}).tidy(),
        repeats=2,
        clock=time.process_time,
    )
    name = "summary, 50,000 firms and 20 years, n = 1e6"
    yield Row(name, "clustered `pyfixest.feols`", whole, theirs)
    yield Row("the same", "5,000 firms, n = 1e5", whole, tenth)
    peaks = peak_megabytes(ours(data)), peak_megabytes(ours(small))
    yield Row("the same, memory", "5,000 firms, n = 1e5", *peaks, "MB")


def scaling_rows() -> Iterator[Row]:
    seconds, peaks = [], []
    for n in 1_000_000, 10_000_000:
        data = make_data(n)
        seconds += fastest(lambda data=data: analysis(data).bse)
        peaks.append(peak_megabytes(lambda data=data: analysis(data).bse))
    yield Row("peak memory, n = 1e6", "the basis matrix", peaks[0], 22 * 8, "MB")
    yield Row("fit, n = 1e7", "n = 1e6", seconds[1], seconds[0])
    yield Row("peak memory, n = 1e7", "n = 1e6", peaks[1], peaks[0], "MB")


def watched(work: Work) -> tuple[float, float]:
    """Seconds, and the peak megabytes resident in this process and its children together."""
    import psutil

    peak, start, us = 0, time.perf_counter(), psutil.Process()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        while not wait([running], 0.1).done:
            peak = max(peak, sum(own.memory_info().rss for own in [us, *us.children(True)]))
    running.result()
    return time.perf_counter() - start, peak / 1e6


def dask_rows() -> Iterator[Row]:
    """From Parquet files of 500,000 rows, on two worker processes, up to the summary."""
    import dask.dataframe as dd
    from distributed import Client

    data = make_data(1_000_000)
    (in_memory,) = fastest(lambda data=data: analysis(data).summary())
    del data
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{seed}.parquet" for seed in range(100)]
        for seed, name in enumerate(files):
            make_data(500_000, seed=seed).to_parquet(name, compression=None, use_dictionary=False)
        for count in 20, 100:
            with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
                frame = dd.read_parquet(files[:count])
                found[count] = watched(lambda frame=frame: analysis(frame).summary())
    name = "Dask, n = 5e7"
    yield Row(name, "50 fits of 1e6 rows in memory", found[100][0], 50 * in_memory)
    yield Row(f"{name}, memory of all processes", "n = 1e7", found[100][1], found[20][1], "MB")


def screen_rows() -> Iterator[Row]:
    data, count, timed = make_data(500, 5), 100_000, 1000
    matrix = np.random.default_rng(1).normal(size=(500, count))
    terms, outcome = sm.add_constant(data.drop(columns=["m", "y"]).to_numpy()), data["y"].to_numpy()

    def loop() -> None:
        for candidate in matrix.T[:timed]:
            for own in (
                sm.OLS(candidate, terms),
                sm.OLS(outcome, np.column_stack([terms, candidate])),
            ):
                own.fit().pvalues[-1]

    def ours() -> pd.DataFrame:
        formula = f"y ~ {covariates(data)}"
        return statsmed.screen(formula, data, treatment="d", mediators=matrix).summary_frame()

    seconds, theirs = fastest(ours, loop)
    name, beside = (
        "`screen`, 100,000 candidates, n = 500",
        "two `sm.OLS` fits each, 1,000 scaled up",
    )
    yield Row(name, beside, seconds, theirs * count / timed)
    yield Row(f"{name}, memory", "the matrix", peak_megabytes(ours), matrix.nbytes / 1e6, "MB")


ROWS = {
    # First, since the memory that it reports includes this process.
    "dask": dask_rows,
    "fit": fit_rows,
    "calibration": calibration_rows,
    "cvxpy": cvxpy_rows,
    "variants": variant_rows,
    "stable": stable_rows,
    "estimands": estimand_rows,
    "survival": survival_rows,
    "doses": dose_rows,
    "summaries": summary_rows,
    "panels": panel_rows,
    "learners": learner_rows,
    "mediate": mediate_rows,
    "tuning": tuning_rows,
    "cbps": cbps_rows,
    "bootstrap": bootstrap_rows,
    "screen": screen_rows,
    "scaling": scaling_rows,
}


def main() -> None:
    from threadpoolctl import threadpool_info

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}")
    names = parser.parse_args().rows or list(ROWS)
    if not set(names) <= set(ROWS):
        parser.error(f"rows must be among {', '.join(ROWS)}")
    packages = ", ".join(f"{p} {version(p)}" for p in ("numpy", "scipy", "pandas", "statsmodels"))
    threads = max(pool["num_threads"] for pool in threadpool_info())
    print(f"Python {platform.python_version()}, {packages}; {threads} BLAS threads\n")
    warnings.simplefilter("ignore", statsmed.StatsmedWarning)
    for name in names:
        rows = list(ROWS[name]())
        for work, beside, ours, theirs, unit in rows:
            print(f"{work}: {ours:.3g} {unit}, {ours / theirs:.2g} of {beside}", flush=True)
        new = pd.DataFrame(rows).assign(ratio=lambda own: own["ours"] / own["theirs"], part=name)
        table = pd.concat([pd.read_csv(RESULTS / "benchmark.csv").query("part != @name"), new])
        table = table.sort_values("part", key=lambda own: own.map(list(ROWS).index), kind="stable")
        table.to_csv(RESULTS / "benchmark.csv", index=False, float_format="%.3g")


if __name__ == "__main__":
    main()
