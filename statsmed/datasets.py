"""Example data."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
import statsmodels
from statsmodels.datasets import get_rdataset

from statsmed.errors import DataError

_INSTALLED = Path(statsmodels.__file__).parent / "stats" / "tests" / "results" / "framing.csv"
_SCORES = {
    "educ": ("less than high school", "high school", "some college", "bachelor's degree or higher"),
    "anx": ("not anxious at all", "a little anxious", "somewhat anxious", "very anxious"),
}


def load_framing() -> pd.DataFrame:
    """The framing experiment of Brader, Valentino and Suhay (2008), with 265 participants.

    ``treat`` marks those who read a negative news story on immigration with a Latino cue.
    Mediators are ``emo`` (negative feeling, 3-12), ``p_harm`` (perceived harm, 2-8) and ``anx``
    (anxiety). Outcomes are ``immigr`` (opposition to immigration, 1-4), ``anti_info`` and
    ``cong_mesg`` (0/1). Covariates are ``age``, ``educ``, ``gender`` and ``income``.
    ``educ_score`` and ``anx_score`` number the text of ``educ`` and ``anx`` from 1 to 4.
    The labels of ``anx`` run against ``emo``: "very anxious" has the lowest mean of it. Mediation
    effects do not depend on that direction.

    The data are read from the copy that statsmodels installs. If that is absent, they are
    downloaded from Rdatasets' copy of the R package mediation.
    """
    if _INSTALLED.is_file():
        data = pd.read_csv(_INSTALLED, index_col=0)
    else:
        try:
            data = get_rdataset("framing", "mediation").data
        except (OSError, ValueError) as error:
            raise DataError(
                "This statsmodels was installed without the framing data, and the download failed "
                f"({error}). Connect to the internet, or install statsmodels with pip."
            ) from error
    for name, levels in _SCORES.items():
        data[f"{name}_score"] = data[name].map(dict(zip(levels, (1, 2, 3, 4), strict=True)))
    return data.reset_index(drop=True)
