"""Functions from arrays to frozen records. Nothing here knows pandas or statsmodels."""
