"""False discoveries, power and coverage of screen(). It writes results/screen.csv."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import false_discovery_control

import statsmed

COUNT, LEVELS = 10_000, (0.05, 0.1)


@dataclass(frozen=True)
class Design:
    """The outcome depends on `causes` factors, each of which a `block` of candidates measures.

    Half of those candidates, and `moved` of the others, respond to the treatment.
    """

    rows: int = 500
    block: int = 20
    causes: int = 10
    moved: int = 1000
    mediators: bool = True
    outcome: str = "normal"
    skewed: bool = False
    odds: float = 0.0
    dose: bool = False
    clustered: bool = False
    weighted: bool = False
    modified: bool = False

    @property
    def has_slope(self) -> np.ndarray:
        return np.arange(COUNT) < self.causes * self.block

    @property
    def shifts(self) -> np.ndarray:
        place = np.arange(COUNT)
        responds = self.has_slope & (place % 2 == 0) & self.mediators | (
            place >= COUNT - self.moved
        )
        return responds * np.linspace(0.3, 0.6, 7)[place % 7] / (2 if self.dose else 1)

    @property
    def slopes(self) -> np.ndarray:
        """NaN where there is no closed form."""
        known = self.outcome == "normal" and not self.skewed
        return np.where(self.has_slope, np.sqrt(self.alike) if known else np.nan, 0)

    @property
    def alike(self) -> float:
        return 0.5 if self.block > 1 else 1.0

    def sample(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, dict[str, Any]]:
        def noise(*shape: int) -> np.ndarray:
            own = rng.normal(size=(self.rows, *shape))
            if not self.clustered:
                return own
            return np.sqrt(0.8) * own + np.sqrt(0.2) * rng.normal(size=(60, *shape))[group]

        group, (x1, x2) = np.arange(self.rows) % 60, rng.normal(size=(2, self.rows))
        d = rng.binomial(1, expit(self.odds + 0.5 * x1 - 0.3 * x2))
        d = rng.binomial(1, 0.5, 60)[group] if self.clustered else d
        d = 0.5 * x1 + rng.normal(size=self.rows) if self.dose else d
        factors = noise(COUNT // self.block)
        matrix = np.sqrt(self.alike) * factors.repeat(self.block, axis=1)
        matrix += np.sqrt(1 - self.alike) * noise(COUNT) if self.block > 1 else 0
        matrix = np.exp(matrix) / 2.16 if self.skewed else matrix
        matrix += np.outer(d * (1 + x2 * self.modified), self.shifts) + 0.3 * x1[:, None]
        y = (
            (0.5 + 2 * x2 * self.modified) * d
            + x1
            + x2
            + factors[:, : self.causes].sum(axis=1)
            + noise()
        )
        data = pd.DataFrame({"y": y, "d": d, "x1": x1, "x2": x2, "group": group})
        call: dict[str, Any] = {"formula": "y ~ x1 + x2"}
        if self.outcome == "rare":
            data["y"] = y > 1.3 * np.sqrt(self.causes + 3)
        if self.outcome == "censored":
            event, loss = rng.exponential(size=(2, self.rows)) * np.exp([-0.5 * y, 1 - 0.3 * x1])
            data = data.assign(time=np.minimum(event, loss), event=event <= loss)
            call = {"formula": "Surv(time, event) ~ x1 + x2", "horizon": 1}
        call |= {"doses": (-0.5, 0.5)} if self.dose else {}
        call |= {"cluster": "group"} if self.clustered else {}
        call |= {"sample_weights": rng.lognormal(0, 0.5, self.rows)} if self.weighted else {}
        return data, matrix, call


DESIGNS = {
    "independent": Design(rows=1000, block=1, causes=50),
    "in blocks": Design(),
    "half have one link": Design(moved=5000),
    "no mediators": Design(mediators=False),
    "no links": Design(causes=0, moved=0),
    "100 rows": Design(rows=100, causes=2),
    "skewed, rare outcome, few treated": Design(
        1000, 20, 2, skewed=True, outcome="rare", odds=-1.5
    ),
    "censored": Design(causes=3, outcome="censored"),
    "effects vary with a covariate": Design(modified=True),
    "dose": Design(dose=True),
    "60 clusters": Design(rows=1200, clustered=True),
    "sampling weights": Design(weighted=True),
}


def study(name: str, reps: int) -> pd.DataFrame:
    design, rows = DESIGNS[name], []
    true, effects = design.has_slope & (design.shifts != 0), design.shifts * design.slopes
    # Without mediators a sample is all or nothing, and so says less.
    reps *= 1 if true.any() else 4
    for seed in range(reps):
        data, matrix, call = design.sample(np.random.default_rng(seed))
        try:
            found = statsmed.screen(data=data, treatment="d", mediators=matrix, **call)
        except statsmed.StatsmedError:
            continue
        frame = found.summary_frame()
        covered = (frame["ci_lower"] <= effects) & (effects <= frame["ci_upper"])
        for level in LEVELS:
            ours, plain = (
                frame["qvalue"] <= level,
                false_discovery_control(frame["pvalue"]) <= level,
            )
            rows.append(
                {
                    "level": level,
                    "fdr": (ours & ~true).sum() / max(ours.sum(), 1),
                    "power": ours[true].mean(),
                    "fdr_bh": (plain & ~true).sum() / max(plain.sum(), 1),
                    "power_bh": pd.Series(plain[true]).mean(),
                    "coverage_mediators": covered[true & ~np.isnan(effects)].mean(),
                    "coverage_one_link": covered[(design.shifts != 0) & ~design.has_slope].mean(),
                }
            )
    by_level = pd.DataFrame(rows).groupby("level")
    table = by_level.mean().assign(fdr_mcse=by_level["fdr"].sem(), samples=reps)
    return table.assign(failed=reps - len(rows) // len(LEVELS), design=name).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=100)
    reps, parts = parser.parse_args().reps, []
    warnings.simplefilter("ignore", statsmed.StatsmedWarning)
    for name in DESIGNS:
        parts.append(study(name, reps))
        print(parts[-1].round(3).to_string(header=len(parts) == 1), flush=True)
    path = Path(__file__).parent / "results" / "screen.csv"
    pd.concat(parts).to_csv(path, index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
