"""Print the speed and memory table of docs/performance.md.

Needs the extra `benchmark`. Each row times both sides in turn, in one process with the same BLAS
threads, and keeps each side's fastest run. Name rows to run only those.
"""

from __future__ import annotations

import argparse
import gc
import platform
import time
import tracemalloc
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import statsmed

Work = Callable[[], Any]


class Row(NamedTuple):
    work: str
    beside: str
    ours: float
    theirs: float
    most: float | None
    unit: str = "s"

    def __str__(self) -> str:
        ratio = self.ours / self.theirs
        verdict = "" if self.most is None else "met" if ratio <= self.most else "**missed**"
        target = "none" if self.most is None else f"{self.most:g}"
        sizes = [
            f"{value:.3g} {self.unit}" if value < 1000 else f"{value:.0f} {self.unit}"
            for value in (self.ours, self.theirs)
        ]
        return (
            "| "
            + " | ".join(
                [
                    self.work,
                    self.beside,
                    *sizes,
                    f"{ratio:.2g}" if ratio < 5 else f"{ratio:.1f}",
                    target,
                    verdict,
                ]
            )
            + " |"
        )


def make_data(n: int, k: int = 20, text: bool = False) -> pd.DataFrame:
    """A confounded sample in which the treatment depends on every covariate."""
    rng = np.random.default_rng(0)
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
    return " + ".join(data.columns[:-3])


def analysis(
    data: pd.DataFrame, kind: Any = statsmed.MinimalWeightsMediation, **options: Any
) -> Any:
    model = kind.from_formula(f"y ~ {covariates(data)}", data, treatment="d", mediators="m")
    return model.fit(**options)


def ols(data: pd.DataFrame) -> pd.Series:
    return smf.ols(f"y ~ d + m + {covariates(data)}", data).fit(cov_type="HC0").bse


def fastest(*works: Work, repeats: int = 3) -> list[float]:
    best = [np.inf] * len(works)
    for _ in range(repeats):
        for position, work in enumerate(works):
            gc.collect()
            start = time.perf_counter()
            work()
            best[position] = min(best[position], time.perf_counter() - start)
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
        ("fit, n = 1e3", (1000,), 1.0, 30),
        ("fit, n = 1e5", (100_000,), 1.0, 7),
        ("fit, n = 1e6", (1_000_000,), 1.0, 3),
        ("fit, n = 1e6, two text columns", (1_000_000, 20, True), 0.5, 3),
        ("fit, n = 20,000, 300 terms", (20_000, 300), None, 3),
    ]
    for name, shape, most, repeats in cases:
        data = make_data(*shape)
        works = (lambda data=data: analysis(data).bse, lambda data=data: ols(data))
        yield Row(name, "`smf.ols`", *fastest(*works, repeats=repeats), most)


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
    yield Row(
        "`solve_weights`, 500,000 rows", "empirical_calibration", *fastest(*works, repeats=5), 0.1
    )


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
    return Row(f"`solve_weights`, 50,000 rows, {name}", "cvxpy, Clarabel", ours, theirs, 0.01)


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
            yield Row(f"fit, {name}, n = {size}", "exact entropy fit", seconds, exact, 2)


def tuning_rows() -> Iterator[Row]:
    design = statsmed.simulation.wong_chan(500, "B")
    model = design.model(design.sample(0))
    times = fastest(lambda: model.fit(tolerance="tune", rng=0), model.fit)
    yield Row("tuning at the paper's size, n = 500", "exact entropy fit", *times, None)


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
    yield Row("CBPS fit, n = 1e5", "four `sm.Logit` fits", *times, 2)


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
        yield Row(f"1,000 refits, {method}, n = 1e3", beside, own, seconds * 1000 / timed, 0.01)


def scaling_rows() -> Iterator[Row]:
    seconds, peaks = [], []
    for n in 1_000_000, 10_000_000:
        data = make_data(n)
        seconds += fastest(lambda data=data: analysis(data).bse)
        peaks.append(peak_megabytes(lambda data=data: analysis(data).bse))
    yield Row("peak memory, n = 1e6", "the basis matrix", peaks[0], 22 * 8, 3, "MB")
    yield Row("fit, n = 1e7", "n = 1e6", seconds[1], seconds[0], 12)
    yield Row("peak memory, n = 1e7", "n = 1e6", peaks[1], peaks[0], 12, "MB")


ROWS = {
    "fit": fit_rows,
    "calibration": calibration_rows,
    "cvxpy": cvxpy_rows,
    "variants": variant_rows,
    "tuning": tuning_rows,
    "cbps": cbps_rows,
    "bootstrap": bootstrap_rows,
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
    print("| Work | Beside | statsmed | Other | Ratio | At most | |\n|---|---|--:|--:|--:|--:|---|")
    for name in names:
        for row in ROWS[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
