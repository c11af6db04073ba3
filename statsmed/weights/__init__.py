"""Weighting schemes: each supplies one step's weights, and their derivative."""
