"""A batch ends with every result that could be had, on real executors and real Dask clusters."""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import mishaps
import pandas as pd
import pytest
import simulate
from click.testing import CliRunner
from conftest import ROOT
from mishaps import finished, once, wait_for

import apcstan
from apcstan.analysis.batch import census, cluster, executors, local
from apcstan.output.cli.main import main

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

NAMES = list("ABCDEF")
FRAME = pd.concat(simulate.table(4, 4, seed=i).assign(place=name) for i, name in enumerate(NAMES))
QUICK = {"method": "laplace", "draws": 50, "seed": 1}
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def undisturbed():
    return apcstan.fit_many(FRAME, workers=1, **QUICK).table


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def two_then_a_pause(tmp_path, monkeypatch):
    """A and B are fitted, and the others wait until the function that this gives is called."""
    gate = tmp_path / "gate"
    for module in (cluster, executors):
        monkeypatch.setattr(module, "perform", partial(mishaps.perform_until, "AB", gate))
    yield gate.touch
    gate.touch()


@contextmanager
def dask_client(workers, threads=6, processes=False):
    """Without `processes` the workers are in this process, and start at once."""
    with (
        dask.config.set({"distributed.scheduler.http.routes": []}),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            processes=processes,
            scheduler_kwargs={"dashboard": False},
            **LOOPBACK,
        ) as machines,
        distributed.Client(machines, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def worker_with(folder, client):
    """A worker in a process of its own, which imports the apcstan in this folder."""
    count = len(client.nthreads())
    command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
    command += ["--host", "127.0.0.1", "--nthreads", "6", "--no-nanny", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    with subprocess.Popen(command, cwd=folder, env=environment) as worker:
        try:
            client.wait_for_workers(count + 1, timeout=120)
            yield
        finally:
            worker.kill()


def assert_only_fitted(names, batch, undisturbed):
    is_fitted = batch.table["place"].isin(list(names))
    assert batch.table["error"].isna().tolist() == is_fitted.tolist()
    assert batch.table["converged"].tolist() == is_fitted.tolist()
    assert batch.table["net_drift"][is_fitted].equals(undisturbed["net_drift"][is_fitted])


def assert_resumes(count, out, undisturbed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(executors, "perform", mishaps.perform)
        again = apcstan.fit_many(FRAME, out=out, workers=1, **QUICK)
    assert again.resumed == count
    pd.testing.assert_frame_equal(again.table, undisturbed)


def test_a_population_that_kills_a_dask_worker_fails_alone(undisturbed, tmp_path, monkeypatch):
    deaths = tmp_path / "deaths"
    deaths.touch()
    monkeypatch.setattr(cluster, "perform", partial(mishaps.perform_or_die, "B", deaths))
    with (
        dask_client(workers=1, threads=2, processes=True) as client,
        pytest.warns(apcstan.DataWarning, match=r"1 failed \(B\). The first: Its process died"),
    ):
        batch = apcstan.fit_many(FRAME, executor=client, **QUICK)
    assert_only_fitted("ACDEF", batch, undisturbed)
    assert mishaps.lines(deaths) in (3, 4)  # twice alone; Dask may once be quicker to pass it on


def test_a_population_that_kills_a_local_worker_fails_alone(undisturbed, out, monkeypatch):
    monkeypatch.setattr(local, "perform", partial(mishaps.perform_or_die_at, "E", out, 0))
    monkeypatch.setattr(executors, "available_cores", lambda: 1)  # and still not in this process
    with pytest.warns(apcstan.DataWarning, match=r"1 failed \(E\). The first: Its process died"):
        batch = apcstan.fit_many(FRAME, **QUICK)
    assert_only_fitted("ABCDF", batch, undisturbed)


def test_a_retry_waits_for_an_adaptive_cluster_and_outlives_a_worker_that_leaves(
    undisturbed, tmp_path, monkeypatch
):
    """The first two workers close with A under way: one in company, and one with A alone."""
    starts = tmp_path / "starts"
    monkeypatch.setattr(cluster, "perform", partial(mishaps.perform_at_third_start, starts))
    monkeypatch.setattr(census, "LONGEST_OUTAGE", 20)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        dask_client(workers=1) as client,
    ):
        scheduler = client.cluster.scheduler

        def replace_workers_on_demand():
            for count in (1, 2):
                wait_for(lambda count=count: mishaps.lines(starts) == count)
                (worker,) = client.cluster.workers.values()
                client.cluster.sync(worker.close, executor_wait=False)
                client.cluster.scale(0)
                time.sleep(2 * census.INTERVAL)
                wait_for(lambda: scheduler.adaptive_target() > 0)
                client.cluster.scale(1)

        once(starts.exists, replace_workers_on_demand)
        batch = apcstan.fit_many(FRAME[FRAME["place"] == "A"], executor=client, **QUICK)
    pd.testing.assert_frame_equal(batch.table, undisturbed[:1])


def test_a_worker_that_a_local_cluster_has_dropped_is_asked_for_again(undisturbed):
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}),
        dask_client(workers=1) as client,
    ):
        wait_for(lambda: client.cluster.scheduler_info["workers"])
        client.cluster.sync(client.cluster.workers[0].close)
        wait_for(lambda: not client.cluster.workers)
        batch = apcstan.fit_many(FRAME, executor=client, **QUICK)
        assert len(client.cluster.workers) == 1
    pd.testing.assert_frame_equal(batch.table, undisturbed)


def test_a_daemon_process_is_its_own_worker(undisturbed, monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    pd.testing.assert_frame_equal(apcstan.fit_many(FRAME, **QUICK).table, undisturbed)


ENDINGS = {
    "restart": lambda client: client.restart(wait_for_workers=False),
    "closed client": lambda client: client.close(),
    "closed cluster": lambda client: client.cluster.close(),
}


@pytest.mark.parametrize(
    ("ending", "route"),
    [
        ("restart", "client"),
        ("restart", "confined executor"),
        ("closed client", "executor"),
        ("closed cluster", "address"),
    ],
)
def test_a_lost_cluster_leaves_the_finished_rows_and_says_how_to_resume(
    undisturbed, out, two_then_a_pause, caplog, ending, route
):
    with dask_client(workers=1) as client:
        where = {
            "client": {"executor": client},
            "executor": {"executor": client.get_executor()},
            "confined executor": {"executor": client.get_executor(workers="127.0.0.1")},
            "address": {"scheduler": client.scheduler.address},
        }[route]
        # The workers are in this process, and could not close while their threads are held up.
        once(lambda: not client.cluster.scheduler.workers and finished(out), two_then_a_pause)
        mishap = once(lambda: finished(out) == 2, partial(ENDINGS[ending], client))
        expected = r"with 4 of 6 not fitted \(C, D, E, F\).* again with the same out="
        with pytest.warns(apcstan.DataWarning, match=expected):
            batch = apcstan.fit_many(FRAME, out=out, **where, **QUICK)
        two_then_a_pause()
        mishap.join()
    assert_only_fitted("AB", batch, undisturbed)
    assert "0 failed, 4 NOT FITTED" in str(batch)
    assert not [
        line for line in caplog.records if line.name == "distributed.client" and line.exc_info
    ]
    assert_resumes(2, out, undisturbed)


def test_a_broken_process_pool_leaves_the_finished_rows(undisturbed, out, monkeypatch):
    apcstan.fit_many(FRAME[FRAME["place"] == "F"], out=out, workers=1, **QUICK)
    monkeypatch.setattr(executors, "perform", partial(mishaps.perform_or_die_at, "C", out, 3))
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(apcstan.DataWarning, match=r"\(C, D, E\). A worker died.* same out="),
    ):
        batch = apcstan.fit_many(FRAME, executor=pool, out=out, **QUICK)
    assert_only_fitted("ABF", batch, undisturbed)  # F was saved, and was never reached
    assert_resumes(3, out, undisturbed)


@pytest.mark.parametrize(("cancel", "fitted"), [(True, "ABC"), (False, "ABCD")])
def test_an_executor_that_is_shut_down_gives_what_it_still_finishes(
    undisturbed, out, two_then_a_pause, cancel, fitted
):
    with ThreadPoolExecutor(1) as pool:

        def shut_down():
            pool.shutdown(wait=False, cancel_futures=cancel)
            two_then_a_pause()

        once(lambda: finished(out) == 2 and pool._work_queue.qsize() == 1, shut_down)
        with pytest.warns(apcstan.DataWarning, match="ended early.* The executor"):
            batch = apcstan.fit_many(FRAME, executor=pool, out=out, **QUICK)
    assert_only_fitted(fitted, batch, undisturbed)


def test_an_interrupted_batch_leaves_nothing_queued_on_its_cluster(two_then_a_pause, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("apcstan.analysis.batch.job.Job.record", interrupt)
    with dask_client(workers=1) as client:
        with pytest.raises(KeyboardInterrupt):
            apcstan.fit_many(FRAME, executor=client, **QUICK)
        wait_for(lambda: not client.cluster.scheduler.tasks)
        two_then_a_pause()
        assert client.submit(abs, -1).result() == 1


def test_without_a_folder_the_advice_names_the_seed_that_was_drawn():
    options = QUICK | {"seed": None}
    pool = ThreadPoolExecutor()
    pool.shutdown()
    with pytest.warns(apcstan.DataWarning) as heard:
        batch = apcstan.fit_many(FRAME, executor=pool, **options)
    assert f"in a batch of its own with seed={batch.seed}," in str(heard[0].message)


def test_a_batch_that_ends_early_neither_replaces_nor_offers_fits_of_other_options(out):
    apcstan.fit_many(FRAME, out=out, workers=1, prior="rw1", **QUICK)
    pool = ThreadPoolExecutor()
    pool.shutdown()
    with pytest.warns(apcstan.DataWarning, match="6 of 6 not fitted"):
        batch = apcstan.fit_many(FRAME, executor=pool, out=out, **QUICK)
    with pytest.raises(apcstan.InputError, match=r"no saved fit for A\. Its error: Not fitted"):
        batch.load("A")
    assert apcstan.fit_many(FRAME, out=out, workers=1, prior="rw1", **QUICK).resumed == 6


def test_the_command_writes_its_rows_and_exits_with_4_when_the_workers_stay_away(
    undisturbed, tmp_path, out, two_then_a_pause, monkeypatch
):
    monkeypatch.setattr(census, "PATIENCE", 0)
    monkeypatch.setattr(census, "LONGEST_OUTAGE", 1.5)
    FRAME.to_csv(tmp_path / "all.csv", index=False)
    with dask_client(workers=1) as client:
        once(lambda: finished(out) == 2, partial(client.cluster.scale, 0))
        once(lambda: not client.cluster.scheduler.workers, two_then_a_pause)
        flags = ["--scheduler", client.scheduler.address, "--out", out, "--format", "json"]
        flags += ["--method", "laplace", "--draws", "50", "--seed", "1"]
        run = CliRunner().invoke(main, ["batch", str(tmp_path / "all.csv"), *map(str, flags)])
    assert run.exit_code == 4
    assert "has no workers, and the batch is waiting for up to" in run.stderr
    assert "again with the same --out, which" in run.stderr
    rows = json.loads(run.stdout)
    assert [row["net_drift"] for row in rows] == [*undisturbed["net_drift"][:2], *[None] * 4]


def test_a_scheduler_with_no_workers_is_reported_once_and_then_waited_for(undisturbed, monkeypatch):
    assert census.PATIENCE + census.TIMEOUT + 2 * census.INTERVAL < 15
    monkeypatch.setattr(census, "LONGEST_OUTAGE", 0)  # which is for a cluster that had workers
    monkeypatch.setattr(census, "PATIENCE", census.PATIENCE / 10)
    with dask_client(workers=0) as client, warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", apcstan.ApcWarning)

        def ours():
            return [str(each.message) for each in heard if each.category is apcstan.ApcWarning]

        once(ours, lambda: time.sleep(1) or client.cluster.scale(1))
        batch = apcstan.fit_many(FRAME, executor=client, **QUICK)
    (message,) = ours()
    assert message.startswith("The Dask scheduler has no workers, and the batch is waiting. Unless")
    pd.testing.assert_frame_equal(batch.table, undisturbed)


def test_the_schedulers_own_limit_on_waiting_ends_the_batch():
    with (
        dask.config.set({"distributed.scheduler.no-workers-timeout": "10ms"}),
        dask_client(workers=0) as client,
        pytest.warns(apcstan.DataWarning, match="6 of 6 not fitted.*no-workers-timeout"),
    ):
        apcstan.fit_many(FRAME, executor=client, **QUICK)


def copy_of_apcstan(folder):
    for part in ("apcstan", "stan"):
        shutil.copytree(ROOT / part, folder / part)
    return folder


def with_another_version(folder):
    (copy_of_apcstan(folder) / "apcstan" / "_version.py").write_text('__version__ = "9.9"')
    return f"apcstan 9.9, not {apcstan.__version__}"


def with_other_modules(folder):
    (copy_of_apcstan(folder) / "apcstan" / "analysis" / "batch" / "task.py").unlink()
    return "no apcstan that can read its tasks"


def with_another_program(folder):
    with (copy_of_apcstan(folder) / "stan" / "apc.stan").open("a") as program:
        program.write("generated quantities { real one = 1; }")
    return "another stan/apc.stan"


@pytest.mark.parametrize(
    "install", [with_another_version, with_other_modules, with_another_program]
)
def test_a_worker_with_another_apcstan_is_refused_and_the_others_do_its_share(
    undisturbed, tmp_path, out, install
):
    difference = install(tmp_path / "other")
    with dask_client(workers=0, threads=1) as client, worker_with(tmp_path / "other", client):
        with pytest.raises(apcstan.InputError, match=f"No Dask worker can be used.*{difference}"):
            apcstan.fit_many(FRAME, executor=client, out=out, **QUICK)
        assert finished(out) == 0

        confined = client.get_executor(workers="127.0.0.1")
        with pytest.warns(apcstan.DataWarning, match=f"6 failed.*Its worker has {difference}"):
            apcstan.fit_many(FRAME, executor=confined, **QUICK)

        client.cluster.scale(1)
        client.wait_for_workers(2)
        with pytest.warns(apcstan.ApcWarning, match=f"{difference}.*are not used") as heard:
            batch = apcstan.fit_many(
                FRAME, executor=client.get_executor(retries=1), out=out, **QUICK
            )
    assert sum(issubclass(each.category, apcstan.ApcWarning) for each in heard) == 1
    pd.testing.assert_frame_equal(batch.table, undisturbed)
    assert {batch.load(name).run.version for name in NAMES} == {apcstan.__version__}


def test_a_refused_address_is_forgotten_once_its_worker_has_gone():
    with dask_client(workers=1) as client:
        workers = census.Census(client)
        (address,) = client.nthreads()
        workers.refuse(address, "apcstan 9.9")
        workers.count()
        assert workers.mismatches == {address: "apcstan 9.9"}
        client.retire_workers([address], close_workers=True)
        workers.count()
    assert workers.mismatches == {}


def test_a_failure_does_not_replace_a_saved_result(out):
    one = FRAME[FRAME["place"] == "A"]
    apcstan.fit_many(one, out=out, workers=1, **QUICK)
    with pytest.warns(apcstan.DataWarning, match="1 failed"):
        batch = apcstan.fit_many(one[:4], out=out, workers=1, **QUICK)
    with pytest.raises(apcstan.InputError, match="no saved fit for A"):
        batch.load("A")
    assert apcstan.fit_many(one, out=out, workers=1, **QUICK).resumed == 1


@pytest.mark.parametrize(
    ("target", "value", "difference"),
    [
        ("apcstan.analysis.batch.installation.__version__", "9.9", "apcstan 9.9, not"),
        ("stanli.__version__", "0.1", "stanli 0.1, not stanli 0.24"),
    ],
)
def test_no_executor_saves_a_result_of_another_installation_as_current(
    out, monkeypatch, target, value, difference
):
    """The installation changes as the pool's thread starts, after the batch has noted its own."""
    one = FRAME[FRAME["place"] == "A"]
    with (
        monkeypatch.context() as patch,
        ThreadPoolExecutor(1, initializer=patch.setattr, initargs=(target, value)) as pool,
        pytest.warns(apcstan.DataWarning, match=f"Its worker has {difference}"),
    ):
        apcstan.fit_many(one, executor=pool, out=out, seed=1)
    assert not list(out.glob("*.nc"))
    assert apcstan.fit_many(one, out=out, workers=1, seed=1).resumed == 0
