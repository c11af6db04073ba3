"""Dask frames: the rows are dealt into shards, each is fitted, and the fits are combined."""
