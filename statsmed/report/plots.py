"""Figures, drawn from frames and arrays."""
