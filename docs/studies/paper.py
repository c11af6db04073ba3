"""Regenerate the tables of Kawato's paper, beside its own figures, in results/paper-*.csv.

OPENBLAS_NUM_THREADS=1 python docs/studies/paper.py --jobs 2
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import statsmed
from statsmed import simulation
from statsmed.simulation import Design, MonteCarloResults, Trial

Method = Callable[[Trial], Any]
Run = Callable[[Design, dict[str, Method]], MonteCarloResults]
Rows = Iterator[dict[str, Any]]

DESIGNS: dict[str, Callable[..., Design]] = {
    "TS": simulation.tchetgen_shpitser,
    "WC": simulation.wong_chan,
}
WEIGHTINGS: dict[str, tuple[Any, dict[str, Any]]] = {
    "minimal": (statsmed.MinimalWeightsMediation, {}),
    "logit": (statsmed.PropensityMediation, {}),
    "trimmed": (statsmed.PropensityMediation, {"trim": 0.01}),
    "cbps": (statsmed.CBPSMediation, {}),
    "true": (statsmed.PropensityMediation, {"scores": ("pi", "xi")}),
}
DIRECT = ("NDE0", "NDE1")
SIZES = (500, 1000)
FRAMING_FORMULA = (
    "anti_info ~ (age + educ_score + income + gender) ** 3 + I(age**2) + I(educ_score**2)"
    " + I(income**2) + I(educ_score**3) + I(income**3)"
)

# The paper's figures, for display only. Absolute bias (in setting C, the mean) and variance, of
# NDE0 and then NDE1; first for the EIF-type estimator, then for the IPW-type.
PAPER_SIMULATIONS = """
TS A 500  logit       0.002  0.015  0.002  0.014  0.085  8.391  0.012  8.565
TS A 500  trimmed     0.002  0.014  0.002  0.014  0.085  7.431  0.002  7.582
TS A 500  minimal     0.003  0.013  0.002  0.012  0.003  0.013  0.002  0.012
TS A 500  cbps        0.002  0.014  0.002  0.014  0.108  7.278  0.388  7.858
TS A 500  true        0.002  0.014  0.002  0.014  0.316 23.780  0.396 24.105
TS A 500  regression  0.001  0.012  0.002  0.011
TS A 1000 logit       0.001  0.007  0.001  0.007  0.200  4.217  0.160  3.930
TS A 1000 trimmed     0.001  0.007  0.001  0.007  0.177  3.534  0.147  3.419
TS A 1000 minimal     0.001  0.006  0.000  0.006  0.001  0.006  0.000  0.006
TS A 1000 cbps        0.001  0.007  0.001  0.007  0.069  3.855  0.226  4.265
TS A 1000 true        0.001  0.007  0.000  0.007  0.079 12.095  0.079 12.365
TS A 1000 regression  0.000  0.006  0.000  0.006
TS B 500  logit       0.028  3.570  0.019  5.173  0.371  7.712  0.412  9.893
TS B 500  trimmed     0.044  3.015  0.059  3.675  0.251  6.548  0.312  7.263
TS B 500  minimal     0.002  0.014  0.003  0.014  0.002  0.014  0.003  0.014
TS B 500  cbps        0.083  3.604  0.095  5.499  0.154  9.988  0.127 13.080
TS B 500  true        0.189  7.717  0.254  8.191  0.316 23.780  0.396 24.105
TS B 500  regression  0.002  0.013  0.002  0.013
TS B 1000 logit       0.087  2.225  0.234  4.348  0.073  3.999  0.036  5.591
TS B 1000 trimmed     0.063  1.510  0.190  2.131  0.042  3.162  0.015  3.642
TS B 1000 minimal     0.001  0.007  0.000  0.007  0.001  0.007  0.000  0.007
TS B 1000 cbps        0.044  2.008  0.309  4.605  0.086  4.779  0.302  7.053
TS B 1000 true        0.182  4.542  0.183  4.469  0.079 12.095  0.079 12.365
TS B 1000 regression  0.001  0.006  0.000  0.006
TS C 500  logit       0.956  6.455  0.968  8.208  1.102  8.994  1.121  9.296
TS C 500  trimmed     0.903  5.947  0.867  6.521  1.089  7.978  1.083  7.964
TS C 500  minimal     0.317  1.185  0.286  1.221  0.998  0.012  0.996  0.011
TS C 500  cbps        0.571  4.555  0.782  6.075  0.883  7.276  0.679  7.900
TS C 500  true        0.768  7.714  0.717  8.755  0.537 23.253  0.549 24.058
TS C 1000 logit       0.762  4.160  0.859  3.548  1.143  4.173  1.075  3.714
TS C 1000 trimmed     0.816  3.184  0.886  3.281  1.119  3.400  1.088  3.546
TS C 1000 minimal     0.278  0.690  0.268  0.678  1.001  0.006  1.001  0.006
TS C 1000 cbps        0.550  3.205  0.750  3.299  0.895  3.642  0.691  4.426
TS C 1000 true        0.713  4.836  0.710  4.433  0.856 12.083  0.857 12.801
WC A 500  logit       0.693 13.915  0.095 10.452  0.316 25.929  0.338 12.176
WC A 500  trimmed     0.684 13.904  0.106 10.388  0.303 25.774  0.301 11.992
WC A 500  minimal     0.564  9.804  0.100  7.851  0.564  9.804  0.100  7.851
WC A 500  cbps        1.087 12.973  0.169  9.945  0.033 23.576  0.637  9.484
WC A 500  true        0.272 14.933  0.210 10.992  0.257 37.929  0.081 17.774
WC A 500  regression  4.186 10.348  3.368  8.430
WC A 1000 logit       0.561  7.225  0.125  5.364  0.111 14.310  0.301  6.338
WC A 1000 trimmed     0.559  7.058  0.125  5.310  0.133 13.509  0.281  6.196
WC A 1000 minimal     0.458  4.997  0.121  4.039  0.458  4.997  0.121  4.039
WC A 1000 cbps        0.836  6.913  0.063  5.231  0.135 13.539  0.487  5.214
WC A 1000 true        0.093  7.500  0.093  5.848  0.190 18.988  0.138  9.584
WC A 1000 regression -4.127  4.898  3.360  4.016
WC B 500  logit       0.223 12.842  0.808 12.499  0.468 18.449  0.091 10.611
WC B 500  trimmed     0.055 11.654  0.392 11.057  0.489 16.405  0.012  9.841
WC B 500  minimal     0.015  5.870  0.018  5.871  0.015  5.870  0.018  5.871
WC B 500  cbps        0.010 12.304  1.015 11.289  0.802 21.304  0.954 10.007
WC B 500  true        0.151 21.486  0.645 19.201  0.257 37.929  0.081 17.774
WC B 500  regression  0.016  5.871  0.019  5.868
WC B 1000 logit       0.189  6.633  0.525  6.704  0.061  9.898  0.013  4.962
WC B 1000 trimmed     0.063  5.771  0.326  5.835  0.150  7.733  0.059  4.661
WC B 1000 minimal     0.035  2.857  0.005  2.989  0.035  2.857  0.005  2.989
WC B 1000 cbps        0.040  6.386  0.644  6.485  0.484 12.622  0.430  5.132
WC B 1000 true        0.077 10.930  0.393 10.145  0.190 18.988  0.138  9.584
WC B 1000 regression  0.005  2.986  0.006  2.989
"""
# Mean, variance and MSE.
PAPER_TUNING = """
exact eif NDE0 -0.1274  5.4406  5.4024
exact eif NDE1 -0.1290  5.4439  5.4062
exact ipw NDE0 -0.1274  5.4356  5.3975
exact ipw NDE1 -0.1307  5.4412  5.4038
tuned eif NDE0  0.0765  5.5679  5.5180
tuned eif NDE1  0.0823  5.6149  5.5655
tuned ipw NDE0 -0.0878  5.4264  5.3799
tuned ipw NDE1 -0.1219  5.4402  5.4007
"""
# Estimate, variance and p-value; first EIF-type, then IPW-type.
PAPER_FRAMING = """
ATE  logit     -0.067 0.002795    0.203   -0.054 0.003820    0.379
ATE  trimmed   -0.067 0.002812    0.204   -0.055 0.003846    0.372
ATE  minimal   -0.064 0.002553    0.202   -0.064 0.002797    0.223
ATE  cbps      -0.067 0.002795    0.203   -0.054 0.003820    0.379
NDE0 logit     -0.101 0.002089    0.027   -0.083 0.002713    0.112
NDE0 trimmed   -0.102 0.002107    0.027   -0.084 0.002739    0.110
NDE0 minimal   -0.099 0.001803    0.019   -0.099 0.001604    0.013
NDE0 cbps      -0.101 0.002089    0.027   -0.083 0.002713    0.112
NDE1 logit     -0.097 0.003552    0.102   -0.093 0.005026    0.190
NDE1 trimmed   -0.101 0.003595    0.092   -0.095 0.005097    0.183
NDE1 minimal   -0.092 0.003108    0.098   -0.092 0.003796    0.134
NDE1 cbps      -0.097 0.003552    0.102   -0.093 0.005026    0.190
NIE0 logit      0.030 0.000806    0.288    0.039 0.000751    0.159
NIE0 trimmed    0.034 0.000817    0.237    0.040 0.000771    0.153
NIE0 minimal    0.028 0.000830    0.334    0.028 0.000549    0.235
NIE0 cbps       0.030 0.000806    0.288    0.039 0.000751    0.159
NIE1 logit      0.034 0.000588    0.161    0.028 0.000419    0.166
NIE1 trimmed    0.034 0.000589    0.159    0.028 0.000419    0.166
NIE1 minimal    0.035 0.000880    0.238    0.035 0.000602    0.154
NIE1 cbps       0.034 0.000588    0.161    0.028 0.000419    0.166
"""


def published(table: str, *key: object) -> list[float]:
    """The figures on the line that starts with `key`."""
    start = list(map(str, key))
    lines = map(str.split, table.splitlines())
    return next([*map(float, line[len(key) :])] for line in lines if line[: len(key)] == start)


def beside(row: pd.Series, **paper: float) -> dict[str, float]:
    """Our measures and their Monte Carlo errors, each with the paper's."""
    cells = {name: row[name] for name in ("failed", "warned")}
    for name, theirs in paper.items():
        cells |= {name: row[name], f"{name}_mcse": row[f"{name}_mcse"], f"{name}_paper": theirs}
    return cells


def both_estimators(name: str, fit: Method) -> dict[str, Method]:
    return {f"{name} eif": fit, f"{name} ipw": lambda trial: trial.ipw(f"{name} eif")}


def weigh(name: str, trial: Trial) -> statsmed.MediationResults:
    kind, options = WEIGHTINGS[name]
    # Only the estimates are reported, so the cheapest covariance will do.
    return trial.model(kind).fit(cov_type="HC0", **options)


def impute(trial: Trial) -> statsmed.MediationResults:
    """The paper gives regression imputation the balanced terms."""
    own = {"outcome_covariates": None, "outcome_mediators": None}
    return trial.model(statsmed.RegressionMediation, **own).fit(cov_type="HC0")


def design_rows(run: Run, family: str, setting: str, summed_x4: bool = False) -> Rows:
    methods: dict[str, Method] = {}
    if summed_x4:
        methods = {f"{name} eif": partial(weigh, name) for name in ("minimal", "logit", "true")}
    else:
        for name in WEIGHTINGS:
            methods |= both_estimators(name, partial(weigh, name))
        if setting != "C":
            methods["regression"] = impute
    title = f"{family} ({setting})" + (", with the other x4" if summed_x4 else "")
    for n in SIZES:
        design = DESIGNS[family](n, setting)
        if summed_x4:
            design = replace(design, draw=partial(draw_with_summed_x4, design))
        frame = run(design, methods).summary_frame()
        for method in methods:
            figures = published(PAPER_SIMULATIONS, family, setting, n, method.split()[0])
            paper = np.reshape(figures, (-1, 2, 2))[int(method.endswith("ipw"))]
            for effect, (bias, variance) in zip(DIRECT, paper, strict=True):
                row = frame.loc[method, effect]
                cells = beside(row, bias=bias - row["truth"] * (setting == "C"), variance=variance)
                yield {"design": title, "n": n, "method": method, "effect": effect} | cells


def simulation_rows(run: Run) -> Rows:
    for family, settings in ("TS", "ABC"), ("WC", "AB"):
        for setting in settings:
            yield from design_rows(run, family, setting)
    yield from design_rows(run, "TS", "C", summed_x4=True)


def draw_with_summed_x4(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """TS prints x4 with a product of z2 and z4, where WC has their sum."""
    data = design.draw(rng)
    return data.assign(x4=(data["z2"] + data["z4"] + 20) ** 2)


def tuning_rows(run: Run, grid_size: int) -> Rows:
    def tuned(trial: Trial) -> statsmed.MediationResults:
        options = {"grid_size": grid_size, "n_resamples": 50, "rng": trial.rng}
        return trial.model().fit(tolerance="tune", cov_type="HC0", **options)

    methods = both_estimators("exact", partial(weigh, "minimal")) | both_estimators("tuned", tuned)
    frame = run(simulation.wong_chan(500, "B"), methods).summary_frame()
    for method in methods:
        for effect in DIRECT:
            bias, variance, mse = published(PAPER_TUNING, *method.split(), effect)
            cells = beside(frame.loc[method, effect], bias=bias, variance=variance, mse=mse)
            yield {"method": method, "effect": effect} | cells


def framing_rows() -> Rows:
    model = statsmed.MinimalWeightsMediation.from_formula(
        FRAMING_FORMULA,
        statsmed.datasets.load_framing(),
        treatment="treat",
        mediators="p_harm + emo + anx_score",
    )
    comparison = model.compare(["minimal", "logit", "logit_trimmed", "cbps"])
    for effect in ("ATE", "NDE0", "NDE1", "NIE0", "NIE1"):
        for method, estimator in comparison.order:
            res, name = comparison[method, estimator], method.removeprefix("logit_")
            figures = published(PAPER_FRAMING, effect, name)
            estimate, variance, pvalue = figures[:3] if estimator == "eif" else figures[3:]
            own, theorem = res.summary_frame().loc[effect], res.get_robustcov_results("eif")
            yield {
                "effect": effect,
                "method": f"{name} {estimator}",
                **own[["estimate", "pvalue", "ci_lower", "ci_upper"]],
                "variance": own["std_err"] ** 2,
                "variance_eif": theorem.bse[effect] ** 2 if theorem.cov_type == "eif" else np.nan,
                "estimate_paper": estimate,
                "pvalue_paper": pvalue,
                "variance_paper": variance,
            }


def main(arguments: Sequence[str] | None = None) -> None:
    parts = ["simulations", "tuning", "framing"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--tuning-reps", type=int, default=100)
    parser.add_argument("--grid-size", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args(arguments)

    # With one seed, a design's settings are compared on the same samples.
    run = partial(simulation.monte_carlo, reps=options.reps, rng=1, n_jobs=options.jobs)
    tables = {
        "simulations": simulation_rows(run),
        "tuning": tuning_rows(partial(run, reps=options.tuning_reps), options.grid_size),
        "framing": framing_rows(),
    }
    for name in options.only:
        path = options.folder / f"paper-{name}.csv"
        pd.DataFrame(tables[name]).to_csv(path, index=False, float_format="%.5g")


if __name__ == "__main__":
    main()
