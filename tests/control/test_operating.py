"""`flowloom control` left running on two leaves and two spines, and an operator's commands."""

import json
import re
import shutil
import signal
import socket
import subprocess
import urllib.parse
import urllib.request
from datetime import datetime

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from flowloom.testing.plugin import SWITCH_KINDS
from support.cli import flowloom, one_line
from support.clos import Clos, Traffic
from support.manual import titled_files
from support.pair import Pair
from support.processes import eventually

PHANTOM = '{ a = "l0", b = "s0", a_port = 7, b_port = 7 }'
RAISING = """from flowloom.control import LocalScheduler
class Mine(LocalScheduler):
    def step(self, measured):
        return 1 / 0
"""


@pytest.fixture(params=SWITCH_KINDS)
def clos(request, tmp_path):
    with Clos(request.param, tmp_path) as started:
        started.slow_down("2mbit")
        yield started


def said(result):
    assert result.returncode == 0, result.stderr
    return result.stdout


def statuses(clos):
    return json.loads(said(clos.command("status --json")))["controllers"]


def entries(status, table):
    return sum(switch["tables"][table]["entries"] for switch in status["switches"])


def get(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
        return answer.read().decode()


def sample(url, name, **labels):
    samples = (s for one in text_string_to_metric_families(get(url)) for s in one.samples)
    found = (s for s in samples if s.name == name and labels.items() <= s.labels.items())
    return sum(one.value for one in found)


def test_reloads_drains_and_the_way_back_to_ecmp_lose_no_packet(clos):
    topology, settings = clos.folder / "clos.toml", clos.folder / "controller.toml"
    whole = topology.read_text()
    without_s1 = re.sub(r', \{ a = "l\d", b = "s1"[^}]*\}|\ns1 = .*', "", whole)
    topology.write_text(without_s1)
    settings.write_text('topo = "clos.toml"\nschedulers = "localflow"')
    controller = clos.control("controller.toml --echo 100ms", is_inside=False)

    def hang_up(news="Reloaded"):
        controller.process.send_signal(signal.SIGHUP)
        heard = controller.until(news)
        assert traffic.lost() == [], controller.said
        return heard

    with Traffic(clos) as traffic:
        assert clos.through("s1") == 0
        topology.write_text(whole)
        assert "s1: programmed" in hang_up()
        eventually(lambda: clos.through("s1") > 0)

        # This cable is only in the file.
        topology.write_text(whole.replace("links = [", f"links = [{PHANTOM}, "))
        assert "l0-s0#1 is silent" in hang_up()
        topology.write_text(whole)

        for spec in ("mincost", "dahu", "localflow:delta=0.2"):
            settings.write_text(f'topo = "clos.toml"\nschedulers = "{spec}"')
            assert f"Reloaded: {spec} runs on 4 switches" in hang_up()
            for target in ("s0", "s1-l0"):
                assert f"{target} is drained" in said(clos.command(f"drain {target}"))
                assert clos.through(target[:2]) == 0
                said(clos.command(f"undrain {target}"))
                assert traffic.lost() == [], controller.said
        eventually(lambda: min(map(clos.through, ("s0", "s1"))) > 0)

        for bad, cause in (
            (whole.replace("links = [", "links = "), "clos.toml: "),
            (whole.replace("/s0", "/sX").replace("/s1", "/s0").replace("/sX", "/s1"), "address of"),
        ):
            topology.write_text(bad)
            assert cause in hang_up("ERROR Not reloaded, so the old settings go on")
        topology.write_text(without_s1)
        settings.write_text('topo = "clos.toml"\nschedulers = "mine.py"')
        for bad, cause in (("raise SystemExit(7)", "SystemExit"), (RAISING, "ZeroDivisionError")):
            (clos.folder / "mine.py").write_text(bad)
            assert cause in hang_up("ERROR Not reloaded")
        settings.write_text('topo = "clos.toml"\nschedulers = "conga"')
        assert "another P4 program" in one_line(clos.command("reload"), 2)
        (status,) = statuses(clos)
        assert (status["scheduler"], status["failed_reloads"]) == ("localflow:delta=0.2", 5)
        assert entries(status, "flows") == Traffic.FLOWS

        said(clos.command("ecmp"))
        assert entries(statuses(clos)[0], "flows") == 0
        settings.write_text('topo = "clos.toml"')
        assert "localflow runs on 3 switches" in said(clos.command("reload"))
        assert clos.through("s1") == 0
        assert "without a path" in one_line(clos.command("drain s0"), 2)

        controller.process.terminate()
        assert "l0: these entries stay: routes " in controller.until("flowloom ecmp --topo")
        assert controller.process.wait() == 0
        assert traffic.lost() == []
    # The sessions went on through it all.
    assert (controller.said.count("programmed"), "l0: taken over" in controller.said) == (4, False)
    for line in controller.said.splitlines():
        moment, level, _ = line.split(maxsplit=2)
        assert datetime.fromisoformat(moment).tzinfo
        assert level in ("INFO", "WARNING", "ERROR")


def test_controllers_share_out_the_switches_and_follow_each_others_links(clos):
    flags = "-s localflow:on=l0 --echo 100ms --switches"
    first, _ = (clos.control(f"{flags} {own}", is_inside=False) for own in ("l0", "l1/s0..s1"))
    eventually(lambda: clos.arriving() == 32)
    with Traffic(clos) as traffic:
        eventually(lambda: [entries(one, "flows") > 0 for one in statuses(clos)] == [True, False])
        assert said(clos.command("drain l1-s0")).count("is drained") == 2
        assert clos.through("s0") == 0
        said(clos.command("undrain s0-l1"))
        eventually(lambda: clos.through("s0") > 0)
        assert traffic.lost() == []
    # Neither end is the first controller's, yet its leaf must avoid that spine.
    clos.ip("delete l1-eth3")
    first.until("l1-eth3 is silent")
    eventually(lambda: clos.arriving() == 32)
    assert "standing by" not in first.said
    central = clos.command("control --topo clos.toml -s hedera+micetrap --switches l0")
    assert "the central scheduler Hedera" in one_line(central, 2)


def test_what_a_controller_leaves_is_named_and_one_command_removes_it(tmp_path):
    with Pair("embedded", tmp_path) as pair:
        controller = pair.control("-s mincost:idle=60s --tables flows=2 --mtu 9000")
        controller.until("have answered")
        eventually(lambda: pair.learns("s1", 1000) and pair.learns("s1", 1001))
        assert not pair.learns("s1", 1002)
        listening = psutil.Process(controller.process.pid).net_connections("inet")
        assert [one for one in listening if one.status == "LISTEN"] == []
        controller.process.terminate()
        last_words = controller.until("To go back to ECMP")
        routes = len(pair.read("s1", "routes"))
        assert f"s1: these entries stay: routes {routes}, flows 2, port groups 1" in last_words
        assert len(pair.read("s1", "flows")) == 2
        assert last_words.endswith("flowloom ecmp --topo switches.toml --mtu 9000\n")
        said(flowloom(last_words.rpartition("flowloom ")[2], cwd=tmp_path))
        assert pair.read("s1", "flows") == {}
        assert pair.forwards("s1", range(16))


def test_metrics_and_status_give_loads_tables_steps_and_connections(tmp_path):
    with Clos("embedded", tmp_path) as clos:
        clos.slow_down("1mbit")
        controller = clos.control("-s localflow --metrics 0 --fail s1:drain", is_inside=False)
        url = re.search(r"http://127\.0\.0\.1:\d+/metrics", controller.said)[0]
        with Traffic(clos):
            # The shaper lets a tenth of the topology's 10 Mbps through.
            link = {"switch": "l1", "peer": "h2"}
            eventually(lambda: 0.08 < sample(url, "flowloom_link_utilisation_ratio", **link) < 0.12)
            shown = said(clos.command("status"))
        assert re.search(r"l0 > s1 +3 +drained +10 Mbps +0%", shown)
        assert re.search(r"l0 +primary +\d+ +0 +routes \d/4,096", shown)
        assert sample(url, "flowloom_table_size", switch="l0", table="flows") == 16_384
        assert sample(url, "flowloom_link_state", state="drained") == 4
        assert sample(url, "flowloom_step_duration_seconds_count") > 0
        assert sample(url, "flowloom_switch_up") == 4
        clos.end("s1")
        eventually(lambda: sample(url, "flowloom_switch_up") == 3)
        assert sample(url, "flowloom_switch_connection_errors_total", switch="s1") > 0
        assert "start it first" in one_line(clos.command("undrain s1"), 1)
        taken = clos.command(f"control --topo clos.toml --metrics {url.split('/')[2]}")
        assert "cannot serve metrics" in one_line(taken, 1)
        check_with_prometheus(url, tmp_path)


def check_with_prometheus(url, folder):
    if not shutil.which("prometheus"):
        pytest.skip("prometheus is not on PATH")
    subprocess.run(["promtool", "check", "metrics"], input=get(url), text=True, check=True)
    (folder / "prometheus.yml").write_text(
        titled_files()["prometheus.yml"].replace("127.0.0.1:9302", url.split("/")[2])
    )
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = ["prometheus", "--config.file=prometheus.yml", f"--web.listen-address={address}"]
    query = urllib.parse.urlencode({"query": "flowloom_switch_up == 0"})

    def lost_switches():
        try:
            found = json.loads(get(f"http://{address}/api/v1/query?{query}"))["data"]["result"]
        except OSError:
            return []
        return [one["metric"]["switch"] for one in found]

    with subprocess.Popen([*command, "--storage.tsdb.path=data"], cwd=folder) as server:
        try:
            assert eventually(lost_switches) == ["s1"]
        finally:
            server.kill()


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("status", 1, "no controller of yours is running"),
        ("ecmp", 2, "give --topo"),
        ("control", 2, "give --topo FILE"),
        ("control --topo switches.toml --metrics loud", 2, "give a port"),
        ("control --topo switches.toml --fail s1-s2@1s", 2, "only drains"),
    ],
)
def test_bad_commands_get_one_line(tmp_path, monkeypatch, words, status, cause):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    (tmp_path / "switches.toml").write_text(titled_files()["switches.toml"])
    assert cause in one_line(flowloom(words, cwd=tmp_path), status)
