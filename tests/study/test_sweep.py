import csv
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from flowloom.base.errors import BadInputError
from flowloom.base.notes import Assumption
from flowloom.study.storing.run_directory import open_run
from flowloom.study.sweep.cluster import use_tls
from flowloom.study.sweep.directory import run_sweep, run_together
from flowloom.study.sweep.points import load_points
from flowloom.study.sweep.workers import run_if_alike
from support.cli import FLOWLOOM, flowloom, json_of, one_line
from support.processes import eventually
from support.tls import needs_openssl, self_signed

SWEEP = """
engine = "packet"
traffic = ["flows.csv", "stride:step={step}"]
duration = "30ms"

[sweep]
step = [1, 8]
seed = [1, 2]
"""
# It ends the first worker that runs it.
DIES_ONCE = """
import os
from flowloom.control.scheduler import LocalScheduler

class Dies(LocalScheduler):
    def setup(self):
        if mark := os.environ.get("DIES_ONCE"):
            try:
                os.mkdir(mark)
            except FileExistsError:
                return
            os.kill(os.getpid(), 9)
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "sweep.toml").write_text(SWEEP)
    (tmp_path / "flows.csv").write_text("src,dst,bytes,start\nh0,h9,200KB,0\n")
    return tmp_path


def untimed(rows):
    return [{**row, "wall_s": None} for row in rows]


def serial_rows(folder):
    return untimed(run_sweep(load_points(folder / "sweep.toml"), folder / "serial", workers=1).rows)


def test_local_workers_equal_the_serial_run_and_a_rerun_does_only_what_is_missing(folder):
    swept = json_of("sweep sweep.toml --workers 2", cwd=folder)
    assert untimed(swept["results"]) == serial_rows(folder)
    again = json_of("sweep sweep.toml --seeds 3 --workers 1", cwd=folder, says="[2/2]")
    assert (again["reused"], len(again["results"])) == (4, 2 * 3 * 2)
    directory = folder / "runs" / "sweep-sweep"
    rows = list(csv.DictReader((directory / "sweep.csv").open()))
    assert [row["scheduler"] for row in rows] == ["ecmp", "localflow"] * 6
    assert open_run(directory / rows[-1]["run"]).scenario.seed == 3
    (folder / "flows.csv").write_text("src,dst,bytes,start\nh0,h9,100KB,0\n")
    assert run_sweep(load_points(folder / "sweep.toml")[:1], directory, workers=1).reused == 0


def test_a_point_that_fails_is_reported_and_the_rest_go_on(folder):
    words = "sweep sweep.toml --seeds 1 --vary step=16 --vary step=2 --workers 1"
    result = flowloom(words, cwd=folder)
    assert result.returncode == 1
    assert "step=16, seed=1: failed: " in result.stderr
    assert "step=2, seed=1: done" in result.stderr
    assert "localflow" in result.stdout


def test_an_interrupted_sweep_keeps_its_finished_points(folder):
    command = [FLOWLOOM, "sweep", "sweep.toml", "--seeds", "50", "--workers", "2"]
    with subprocess.Popen(
        command, cwd=folder, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        assert any(line.startswith("[3/100]") for line in process.stderr)
        os.killpg(process.pid, signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
    finished = list((folder / "runs" / "sweep-sweep").glob("*/"))
    assert 3 <= len([open_run(path) for path in finished if path.is_dir()]) < 100


def test_a_local_sweep_listens_nowhere_and_its_workers_end_when_it_is_killed(folder):
    command = [FLOWLOOM, "sweep", "sweep.toml", "--seeds", "50", "--workers", "2"]
    (scratch := folder / "scratch").mkdir()
    environment = {**os.environ, "TMPDIR": str(scratch)}
    with psutil.Popen(
        command, cwd=folder, env=environment, stderr=subprocess.PIPE, text=True
    ) as sweep:
        assert any(line.startswith("[2/100]") for line in sweep.stderr)
        workers = sweep.children()
        sockets = [found for one in (sweep, *workers) for found in one.net_connections("all")]
        sweep.kill()
    assert len(workers) == 2
    assert [found.laddr for found in sockets] == [""] * 4  # the ends of two nameless pairs
    eventually(lambda: all(map(has_ended, workers)))
    assert not list(scratch.iterdir())


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_local_worker_loses_nothing_and_a_deadly_point_fails_alone(folder, monkeypatch):
    (folder / "once.py").write_text(DIES_ONCE)
    (folder / "always.py").write_text(DIES_ONCE.replace("os.mkdir(mark)", "pass"))
    (folder / "sweep.toml").write_text(
        'engine = "flow"\nschedulers = ["{dies}.py"]\n[sweep]\ndies = ["once", "always"]'
    )
    monkeypatch.setenv("DIES_ONCE", str(folder / "mark"))
    swept = run_sweep(load_points(folder / "sweep.toml"), folder / "out", workers=2)
    assert (folder / "mark").exists()
    assert [row["dies"] for row in swept.rows] == ["once"]
    ((point, cause),) = swept.failures
    assert point.labels["dies"] == "always"
    assert "every worker that tried it died" in cause


def tls_flags(key, certificate):
    return f"--tls-ca-file {certificate} --tls-cert {certificate} --tls-key {key}"


@contextmanager
def cluster(away, *threads, tls=None):
    """The address, and the processes: the scheduler, then a worker with each count of threads."""
    from distributed import Client, Security

    dask = str(Path(sys.executable).with_name("dask"))
    shared = (
        "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file s.json"
    )
    security = None
    if tls:
        key, certificate = map(str, tls)
        shared += f" --protocol tls {tls_flags(key, certificate)}"
        security = Security(
            tls_ca_file=certificate, tls_client_cert=certificate, tls_client_key=key
        )
    workers = [f"worker {shared} --no-nanny --nthreads {count}" for count in threads]
    environment = {**os.environ, "DIES_ONCE": str(away / "mark")}
    processes = [
        subprocess.Popen(
            [dask, *words.split()], cwd=away, env=environment, stderr=subprocess.DEVNULL
        )
        for words in (f"scheduler {shared} --port 0", *workers)
    ]
    try:
        with Client(scheduler_file=str(away / "s.json"), timeout=60, security=security) as client:
            client.wait_for_workers(len(threads), 60)
            address = client.scheduler.address
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_on_a_cluster_with_no_shared_files_a_killed_worker_loses_nothing(folder, tmp_path_factory):
    (folder / "dies.py").write_text(DIES_ONCE)
    (folder / "sweep.toml").write_text(f'schedulers = ["localflow", "dies.py"]\n{SWEEP}')
    with cluster(tmp_path_factory.mktemp("away"), 1, 2) as (address, processes):
        swept = json_of(f"sweep sweep.toml --cluster {address}", cwd=folder)
        assert sorted(str(process.poll()) for process in processes) == ["-9", "None", "None"]
    assert untimed(swept["results"]) == serial_rows(folder)


def test_when_the_scheduler_dies_the_sweep_says_so_and_keeps_its_points(folder, tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("away"), 2) as (address, processes):
        command = [FLOWLOOM, "sweep", "sweep.toml", "--seeds", "50", "--cluster", address]
        with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
            assert any(line.startswith("[2/100]") for line in process.stderr)
            processes[0].kill()
            said = process.stderr.read()
    assert process.returncode == 1
    assert "Traceback" not in said
    assert "the Dask scheduler has gone" in said.splitlines()[-1]
    assert len(list((folder / "runs" / "sweep-sweep").glob("*/run.json"))) >= 2


@needs_openssl
def test_a_cluster_with_tls_takes_only_those_with_its_certificate(folder, tmp_path_factory):
    away = tmp_path_factory.mktemp("away")
    ours, strangers = self_signed(away)[:2], self_signed(folder)[:2]
    with cluster(away, 1, tls=ours) as (address, _):
        words = f"sweep sweep.toml --seeds 1 --vary step=1 --cluster {address}"
        assert "give --tls-ca-file" in one_line(flowloom(words, cwd=folder), 2)
        refused = flowloom(f"{words} {tls_flags(*strangers)}", cwd=folder)
        assert "one authority signed" in one_line(refused, 2)
        assert len(json_of(f"{words} {tls_flags(*ours)}", cwd=folder)["results"]) == 2


@needs_openssl
def test_tls_files_that_cannot_work_are_refused_by_name(folder, tmp_path_factory):
    key, certificate, _ = self_signed(folder)
    other_key = self_signed(tmp_path_factory.mktemp("other"))[0]
    secure = "tls://127.0.0.1:0"
    for arguments, cause in [
        ((None, certificate, certificate, key), "give --cluster tls://"),
        (("tcp://127.0.0.1:0", certificate, certificate, key), "give --cluster tls://"),
        ((secure, None, certificate, key), "needs all of"),
        ((secure, key, certificate, key), "key.pem holds no certificate"),
        ((secure, certificate, certificate, other_key), "is not a usable key for"),
        ((secure, certificate, certificate, folder / "flows.csv"), "flows.csv is not PEM"),
    ]:
        with pytest.raises(BadInputError, match=cause):
            use_tls(*arguments)


def test_a_worker_of_another_release_runs_nothing():
    assert "install 0.0.1 there" in run_if_alike(("0.0.1", ""), {}, []).failure


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[sweep]\nsead = [1]", "did you mean seed"),
        ("[sweep]\nseed = 1", "is not a list"),
        ("[sweep]\nseed =\xa0[1]", "sweep.toml:2: a no-break space"),
        ("[sweep]\nqueue = [1]", "greater than or equal to 2"),
        (f"[sweep]\nseed = {list(range(999))}\nqueue = {list(range(2, 999))}", "keep it within"),
    ],
    ids=range(5),
)
def test_a_bad_sweep_is_refused_before_it_runs(tmp_path, text, cause):
    (tmp_path / "sweep.toml").write_text(text)
    with pytest.raises(BadInputError, match=cause):
        load_points(tmp_path / "sweep.toml")


def test_an_empty_file_runs_the_defaults_and_says_so(tmp_path):
    (tmp_path / "sweep.toml").touch()
    with pytest.warns(Assumption, match="sets nothing"):
        assert len(load_points(tmp_path / "sweep.toml")) == 1


def test_a_sweep_never_writes_into_another_folder(folder):
    assert "holds something else" in one_line(flowloom("sweep sweep.toml --out .", cwd=folder), 2)


def test_sweeps_that_run_together_share_their_common_points(tmp_path):
    scenario = tmp_path / "seeds.toml"
    scenario.write_text('engine = "flow"\nduration = "10ms"\n[sweep]\nseed = [1, 2, 3]')
    points, lines = load_points(scenario), []
    sweeps = {tmp_path / "first": points[:2], tmp_path / "second": points[1:]}
    run_together(sweeps, workers=1, tell=lines.append)
    assert len(lines) == 3
    assert [run_sweep(own, directory).reused for directory, own in sweeps.items()] == [2, 2]


def test_sweeps_that_run_together_refuse_a_taken_directory_before_any_point_runs(tmp_path):
    scenario = tmp_path / "one.toml"
    scenario.write_text('engine = "flow"\nduration = "10ms"\n[sweep]\nseed = [1]')
    points, lines = load_points(scenario), []
    with pytest.raises(BadInputError, match="holds something else"):
        run_together({tmp_path / "free": points, tmp_path: points}, workers=1, tell=lines.append)
    assert not lines
    assert list(tmp_path.iterdir()) == [scenario]
