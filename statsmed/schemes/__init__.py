"""Weighting schemes: each supplies weights, and its share of the influence function."""
