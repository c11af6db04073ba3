"""Saved results: a versioned record of plain values, and the files that hold it."""
