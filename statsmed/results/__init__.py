"""Results in the manner of statsmodels: labelled estimates, tests and tables."""
