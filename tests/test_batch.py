"""Many populations: the same table by every route, and after every mishap."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import psutil
import pytest
import simulate
from conftest import ROOT
from mishaps import finished, once, wait_for

import apcstan
from apcstan.analysis.batch import executors

NAMES = ["Aland", "aland", "../../etc", "=1+1", "CON", "日本", "x" * 300, "Peru"]
FRAME = pd.concat(simulate.table(5, 5, seed=i).assign(place=n) for i, n in enumerate(NAMES))
posix = pytest.mark.skipif(os.name != "posix", reason="sends signals")


@pytest.fixture(scope="module")
def undisturbed():
    return apcstan.fit_many(FRAME, workers=1, seed=1).table


def test_a_row_is_the_fit_of_its_population_with_its_seed(undisturbed):
    row = undisturbed.set_index("place").loc["Peru"]
    fit = apcstan.fit(FRAME, where={"place": "Peru"}, seed=int(row["seed"]))
    assert row["net_drift"] == pytest.approx(apcstan.estimable(fit).net_drift.mean)
    assert undisturbed["seed"].nunique() == len(NAMES)


def test_neither_order_nor_company_nor_executor_matters(undisturbed):
    pd.testing.assert_frame_equal(
        apcstan.fit_many(FRAME[::-1], workers=2, seed=1).table, undisturbed, check_exact=True
    )
    with ThreadPoolExecutor(3) as threads:
        some = apcstan.fit_many(FRAME[50:], executor=threads, seed=1).table
    assert len(some.merge(undisturbed, on=["place", "net_drift", "max_rhat"])) == 6


def test_a_rerun_resumes_and_refits_only_what_changed(tmp_path):
    out, options = tmp_path / "deep" / "out", {"method": "laplace", "draws": 50, "workers": 1}
    first = apcstan.fit_many(FRAME, out=out, **options)
    assert {path.parent for path in tmp_path.rglob("*.nc")} == {out}
    assert len({path.name.lower() for path in out.glob("*.nc")}) == len(NAMES)
    assert first.load("日本").table == apcstan.read(FRAME, where={"place": "日本"})
    again = apcstan.fit_many(FRAME, out=out, **options)
    assert (again.resumed, again.table.equals(first.table)) == (8, True)
    next(out.glob("con-*.nc")).write_bytes(b"damaged")
    changed = FRAME.assign(events=FRAME["events"] + (FRAME["place"] == "Peru"))
    assert apcstan.fit_many(changed, out=out, **options).resumed == 6
    assert apcstan.fit_many(changed, out=out, prior="rw1", **options).resumed == 0


@pytest.mark.parametrize("choice", [{"interaction": True}, {"model": "interaction"}])
def test_a_rerun_refits_after_an_edit_of_the_shipped_program(tmp_path, monkeypatch, choice):
    library = shutil.copytree(ROOT / "stan", tmp_path / "stan")
    monkeypatch.setattr("apcstan.models.programs.bundled", lambda name: library)
    options = {"out": tmp_path / "out", "method": "laplace", "workers": 1, "seed": 1, **choice}
    apcstan.fit_many(FRAME[:25], **options)
    assert apcstan.fit_many(FRAME[:25], **options).resumed == 1
    with (library / "interaction.stan").open("a") as program:
        program.write("generated quantities { real one = 1; }")
    assert apcstan.fit_many(FRAME[:25], **options).resumed == 0


def test_a_population_that_fails_is_a_row_with_its_error():
    frame = pd.concat([FRAME[:25], FRAME[25:35], FRAME[50:75].eval("exposure = 1")])
    with pytest.warns(apcstan.DataWarning, match="2 failed"):
        table = apcstan.fit_many(frame, family="binomial", method="laplace", workers=1).table
    errors = table.set_index("place")["error"]
    assert pd.isna(errors["Aland"])
    assert ("Too few periods" in errors["aland"], "trials" in errors["../../etc"]) == (True, True)


def test_comparisons_by_two_columns_with_a_second_file():
    frame = FRAME[:100].assign(sex=["F"] * 50 + ["M"] * 50, place=(["A"] * 25 + ["B"] * 25) * 2)
    with pytest.raises(apcstan.InputError, match="Did you mean 'place'"):
        apcstan.fit_many(frame, by="plase")
    events, exposure = frame.drop(columns="exposure"), frame.drop(columns="events")
    table = apcstan.fit_many(
        events,
        ["place", "sex"],
        exposure_source=exposure,
        compare=True,
        method="laplace",
        workers=1,
    ).table
    assert (table["place"] + table["sex"]).tolist() == ["AF", "AM", "BF", "BM"]
    assert table["verdict"].isin(["neither", "period", "cohort", "mixed"]).all()
    assert table[["period_p", "cohort_p"]].notna().all(axis=None)


@pytest.mark.parametrize(
    "options", [{"family": "poison"}, {"drws": 5}, {"chains": 0}, {"model": "x"}]
)
def test_a_bad_option_is_refused_at_once(options):
    with pytest.raises(apcstan.InputError):
        apcstan.fit_many(FRAME, **options)


def test_strata_may_be_named_by_an_index_of_columns():
    parts = [
        {"sex": "F", "area": "North"},
        {"sex": "M", "area": "North"},
        {"sex": "F", "area": "South"},
    ]
    frame = pd.concat(simulate.table(4, 4, seed=i).assign(**part) for i, part in enumerate(parts))
    options = {"strata": pd.Index(["sex", "area"]), "method": "laplace", "workers": 1, "seed": 1}
    assert apcstan.fit_many(frame.assign(place="A"), **options).table["cells"].tolist() == [48]


def test_only_a_few_tasks_are_held_at_a_time(monkeypatch):
    monkeypatch.setattr(executors, "perform", str)
    tasks = iter(range(1000))
    with ThreadPoolExecutor(2) as threads:
        next(executors.results(tasks, threads, None, None))
    assert next(tasks) == 4


@posix
def test_a_batch_killed_half_way_finishes_with_the_same_table(undisturbed, tmp_path):
    FRAME.to_csv(tmp_path / "all.csv", index=False)
    command = [sys.executable, "-m", "apcstan", "batch", "all.csv", "--out", "out", "--seed", "1"]
    with subprocess.Popen(command, cwd=tmp_path, start_new_session=True) as process:
        wait_for(lambda: finished(tmp_path / "out") >= 2)
        os.killpg(process.pid, signal.SIGKILL)
    assert finished(tmp_path / "out") < len(NAMES)
    rerun = subprocess.run(
        [*command, "--format", "json"], cwd=tmp_path, capture_output=True, check=True
    )
    assert [row["net_drift"] for row in json.loads(rerun.stdout)] == undisturbed[
        "net_drift"
    ].tolist()
    assert not list((tmp_path / "out").glob("*.partial"))


@posix
@pytest.mark.parametrize(("how", "done"), [("kill", 1), ("interrupt", 0), ("interrupt", 1)])
def test_workers_end_with_their_batch_and_leave_nothing(tmp_path, how, done):
    """There is no pgrep on the PATH, as in a small container."""
    (tmp_path / "scratch").mkdir()
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from apcstan.output.cli.main import main; main()"
    )
    command = [sys.executable, "-c", code, "batch", ROOT / "data" / "fertility_world.csv"]
    with subprocess.Popen(
        [*command, "--out", tmp_path / "out", "--workers", "2"],
        env=os.environ | {"TMPDIR": str(tmp_path / "scratch"), "PATH": ""},
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as process:
        family = psutil.Process(process.pid).children
        wait_for(lambda: len(family()) >= 4 and finished(tmp_path / "out") >= done)
        children = family()
        if how == "kill":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        errors = process.communicate(timeout=60)[1]  # ends when no process holds the pipe
    wait_for(lambda: not any(c.is_running() and c.status() != "zombie" for c in children))
    assert list((tmp_path / "scratch").iterdir()) == []
    assert b"Traceback" not in errors
    assert how == "kill" or process.returncode == 130


def test_a_plain_install_has_psutil_for_loky_to_end_its_workers():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert any(requirement.startswith("psutil") for requirement in project["dependencies"])


@pytest.mark.skipif(sys.platform != "linux", reason="quotas are those of Linux")
@pytest.mark.parametrize(("quota", "cores"), [("max", 8), ("250000", 3), ("50000", 1)])
def test_the_cores_are_those_of_a_containers_quota(tmp_path, monkeypatch, quota, cores):
    (tmp_path / "cpu.max").write_text(f"{quota} 100000\n")

    def in_container(function):
        moved = {"/sys/fs/cgroup/cpu.max": tmp_path / "cpu.max"}
        return lambda path, *rest, **named: function(moved.get(path, path), *rest, **named)

    with monkeypatch.context() as patch:
        patch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
        patch.setattr(os, "cpu_count", lambda: 16)
        patch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
        patch.setattr(os.path, "exists", in_container(os.path.exists))
        patch.setattr("builtins.open", in_container(open))
        assert apcstan.sampling.available_cores() == cores


def test_a_changed_record_or_fit_is_not_trusted(tmp_path):
    options = {"out": tmp_path, "method": "laplace", "workers": 1, "seed": 1}
    first = apcstan.fit_many(FRAME[:25], **options)
    (record,) = tmp_path.glob("*-*.json")
    record.write_text(record.read_text().replace('"cells": 25', '"cells": 26'))
    again = apcstan.fit_many(FRAME[:25], **options)
    assert (again.resumed, again.table.equals(first.table)) == (0, True)
    assert apcstan.fit_many(FRAME[:25], **options).resumed == 1
    record.with_suffix(".nc").write_bytes((ROOT / "tests" / "saved" / "v1_table.nc").read_bytes())
    with pytest.raises(apcstan.InputError, match="damaged"):
        again.load("Aland")


@posix
def test_a_local_worker_that_dies_is_replaced(undisturbed, tmp_path, monkeypatch):
    import loky

    pools, make = [], loky.ProcessPoolExecutor
    monkeypatch.setattr(
        loky, "ProcessPoolExecutor", lambda *a, **k: pools.append(make(*a, **k)) or pools[-1]
    )

    def kill():
        os.kill(next(iter(pools[0]._processes)), signal.SIGKILL)

    once(lambda: finished(tmp_path) >= 3, kill)
    assert apcstan.fit_many(FRAME, out=tmp_path, workers=2, seed=1).table.equals(undisturbed)
    assert len(pools) > 1


@posix
def test_dask_with_no_shared_folder_survives_the_loss_of_a_worker(
    undisturbed, tmp_path, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=0, processes=True, **local) as cluster:
        address, workers = cluster.scheduler_address, []
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--host",
            "127.0.0.1",
        ]
        command += [
            "--nthreads",
            "1",
            "--no-nanny",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        # Paths are relative and each process has its own folder, so none can open another's files.
        for name in ("one", "two", "caller"):
            (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / "caller")
        try:
            workers += [subprocess.Popen(command, cwd=tmp_path / name) for name in ("one", "two")]
            wait_for(lambda: len(cluster.scheduler.workers) == 2)
            once(lambda: finished(tmp_path / "caller" / "out") >= 1, workers[0].kill)
            batch = apcstan.fit_many(FRAME, out="out", scheduler=address, seed=1)
            assert workers[0].poll() == -signal.SIGKILL
            shutil.copy(ROOT / "stan" / "ap.stan", "mine.stan")
            edited = apcstan.fit_many(
                FRAME[:25],
                out="edited",
                scheduler=address,
                stan_file="mine.stan",
                family="negbin",
                seed=1,
            )
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert batch.table.equals(undisturbed)
    assert batch.load("Peru").diagnostics.ok
    assert edited.load("Aland").run.stan_file == "mine.stan"


def test_a_folder_of_format_version_1_keeps_its_seed_and_fit(tmp_path):
    """These files are never regenerated."""
    shutil.copytree(ROOT / "tests" / "saved" / "v1_batch", tmp_path / "out")
    batch = apcstan.fit_many(FRAME[:25], out=tmp_path / "out", method="laplace", workers=1)
    assert (batch.seed, batch.load("Saved").run.draws) == (7, 10)
