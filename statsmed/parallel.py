"""Seeded replicates through joblib, with the same numbers on any backend."""

from __future__ import annotations

import contextlib
import os
import socket
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm import tqdm

from statsmed._options import Seed, check_flag, generator
from statsmed.errors import OptionError

Result = TypeVar("Result")

_CHUNKS_PER_WORKER = 16
_LARGEST_CHUNK = 50
_SECONDS_BEFORE_PROGRESS = 2


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


@dataclass(frozen=True)
class _Job:
    work: Callable[[int, np.random.Generator], Any]
    entropy: tuple[int, ...]
    parent: tuple[str, int]

    def __sizeof__(self) -> int:
        # joblib's Dask backend sends an argument once per worker only if `sys.getsizeof` calls it
        # large, and that ignores what an object holds. Nothing plainer works: its `scatter=` is
        # for whoever opens the backend, and `dask.sizeof.register` would need Dask imported.
        return 1_000_000


def bar_options(progress: bool | None) -> tuple[bool, float]:
    """Whether to show a bar, and after how many seconds."""
    if progress is not None:
        check_flag("progress", progress)
        return bool(progress), 0
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return watched, _SECONDS_BEFORE_PROGRESS


def run_replicates(
    replicate: Callable[[np.random.Generator], Result], reps: int, **options: Any
) -> list[Result]:
    """`run_numbered`, for work that differs only by chance."""
    return run_numbered(partial(_ignoring_number, replicate), reps, **options)


def _ignoring_number(replicate: Callable[..., Result], _: int, rng: np.random.Generator) -> Result:
    return replicate(rng)


def run_numbered(
    work: Callable[[int, np.random.Generator], Result],
    reps: int,
    *,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[Result]:
    """Call `work` with each number below `reps`, and a generator that depends only on that.

    With `progress` None, a bar appears in a terminal or notebook once the run proves long.
    """
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise OptionError(
            f"n_jobs must be a number of processes, -1 for all, or None; not {n_jobs!r}."
        )
    shown, delay = bar_options(progress)
    job = _Job(work, tuple(generator(rng).integers(2**32, size=4).tolist()), _process())
    workers = effective_n_jobs(n_jobs)
    size = min(-(-reps // (_CHUNKS_PER_WORKER * workers)), _LARGEST_CHUNK)
    chunks = (range(start, min(start + size, reps)) for start in range(0, reps, size))
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # Some backends hand back their results only at the end.
        parallel = Parallel(n_jobs)
    batches = parallel(delayed(_run_chunk)(job, chunk) for chunk in chunks)
    results: list[Result] = []
    with tqdm(total=reps, desc=label, disable=not shown, delay=delay) as bar:
        for batch in batches:
            results += batch
            bar.update(len(batch))
    return results


def _run_chunk(job: _Job, numbers: range) -> list[Any]:
    with contextlib.nullcontext() if job.parent == _process() else _one_blas_thread():
        seeds = {n: np.random.SeedSequence(job.entropy, spawn_key=(n,)) for n in numbers}
        return [job.work(n, np.random.default_rng(seed)) for n, seed in seeds.items()]


def _one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """joblib limits the threads of its own workers; a Dask worker may have been given many."""
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:
        return contextlib.nullcontext()
    return threadpool_limits(1, user_api="blas")
