"""Replicates and shards on a Dask cluster of two worker processes on loopback."""

import contextlib
import os
from unittest import mock

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from samples import assert_same, build, draw
from threadpoolctl import threadpool_info

from statsmed import DataError, MinimalWeightsMediation, simulation
from statsmed.parallel import run_replicates


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # Workers that start with two BLAS threads, as on a cluster that sets no limit
    generous = {"distributed.nanny.pre-spawn-environ.OPENBLAS_NUM_THREADS": 2}
    with (
        mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="2"),
        dask.config.set(generous),
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as own,
    ):
        yield own


def test_the_monte_carlo_runner_equals_the_serial_one(client):
    design = simulation.wong_chan(200, "A")
    serial = simulation.monte_carlo(design, reps=12, rng=1)
    with joblib.parallel_config("dask"):
        spread = simulation.monte_carlo(design, reps=12, rng=1)
    pd.testing.assert_frame_equal(spread.replicates, serial.replicates, rtol=1e-10)


@pytest.mark.parametrize("method", ["exponential", "resample"])
def test_the_bootstrap_equals_the_serial_one(client, method):
    def squared(values):
        return values**2

    data = draw()
    result = (
        type(build(data))
        .from_formula("y ~ x1 + squared(x2)", data, treatment="d", mediators="m")
        .fit(cov_type="cluster", cov_kwds={"groups": "school"})
    )
    serial = result.bootstrap(64, method, rng=3)
    with joblib.parallel_config("dask"):
        spread = result.bootstrap(64, method, rng=3)
    pd.testing.assert_frame_equal(spread.replicates, serial.replicates, rtol=1e-12)


def test_cross_fitting_equals_the_serial_one(client):
    model = build(draw())
    serial = model.fit(outcome_learner="auto", rng=3)
    with joblib.parallel_config("dask"), get_task_stream(client) as tasks:
        spread = model.fit(outcome_learner="auto", rng=3)
    assert tasks.data
    pd.testing.assert_frame_equal(spread.predictions, serial.predictions, rtol=1e-8)


def test_data_reach_each_worker_once_and_blas_gets_one_thread(client, tmp_path):
    class Data:
        """Leaves a mark whenever it is rebuilt in another process."""

        def __init__(self):
            self.log = str(tmp_path / "arrivals")

        def __setstate__(self, state):
            self.__dict__.update(state)
            with open(self.log, "a") as log:
                log.write(f"{os.getpid()}\n")

        def __call__(self, rng):
            threads = [
                pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
            ]
            return os.getpid(), max(threads)

    with joblib.parallel_config("dask"):
        found = run_replicates(Data(), 400, rng=0, n_jobs=None, progress=False, label="")
    workers = {pid for pid, _ in found}
    assert workers and os.getpid() not in workers
    assert {threads for _, threads in found} == {1}
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert all(arrivals.count(str(pid)) == 1 for pid in workers)
    # The limit is the package's doing, and ends with the run.
    own = client.run(lambda: max(pool["num_threads"] for pool in threadpool_info()))
    assert set(own.values()) == {min(2, joblib.cpu_count())}


def test_a_bad_value_on_a_worker_is_named_with_its_partition(client):
    data = draw(4000).assign(x2=lambda own: own.x2.mask(own.index == 3500, np.inf))
    with pytest.raises(DataError, match="For partition 3: The term x2 is infinite"):
        build(dd.from_pandas(data, npartitions=4), shard_rows=2000).fit()


def test_shards_survive_the_loss_of_a_worker(client, tmp_path, capsys):
    """It comes last, since it replaces a worker."""
    driver, fuse = os.getpid(), tmp_path / "fuse"

    def fatal(values):
        if os.getpid() != driver and fuse.exists():
            with contextlib.suppress(FileNotFoundError):
                fuse.unlink()
                os._exit(1)
        return values**2

    data = draw(8000).sort_values("d")
    frame = dd.from_pandas(data, npartitions=5, sort=False)
    model = MinimalWeightsMediation.from_formula(
        "y ~ x1 + fatal(x2) + group", frame, treatment="d", mediators="m", shard_rows=2500
    )
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        expected = model.fit()
    before = set(client.run(os.getpid).values())
    fuse.touch()
    result = model.fit(progress=True)
    client.wait_for_workers(2)
    assert not fuse.exists() and set(client.run(os.getpid).values()) != before
    assert_same(result, expected, 1e-10)
    assert "100% Completed" in capsys.readouterr().out
    assert result.weights["Y1M0"].compute() @ data.y == pytest.approx(
        result.potential_outcomes.loc["Y1M0", "estimate"]
    )
