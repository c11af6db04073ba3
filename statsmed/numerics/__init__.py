"""Arrays that the engine works on: bases, samples, clusters and regressions."""
