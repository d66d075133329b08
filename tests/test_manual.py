"""Every command and default in the README and docs/. Every value of every option runs here, and
test_options.py shows what each one changes."""

import re
import shlex
import shutil
import subprocess
import sys
import typing

import pytest
import typer
from scapy.layers.inet import IP, TCP
from scapy.utils import wrpcap

from flowloom.base.spec import parse_spec
from flowloom.control.schedulers import HOST_BALANCERS, SCHEDULERS, parse_choice
from flowloom.engines.tcp import parse_tcp
from flowloom.p4src.build import MAIN_SOURCE
from flowloom.study.checking.scenario import Scenario
from flowloom.study.cli import app
from flowloom.topo.generators import GENERATORS
from flowloom.traffic.jobs.source import JobSource
from flowloom.traffic.workload import PATTERNS
from support.cli import FLOWLOOM
from support.manual import PAGES, ROOT, blocks, save_titled_files, table_rows
from support.simulate import first, simulate

COMMANDS = typer.main.get_command(app).commands
# These wait for a user or a switch, or take minutes. They are parsed here, and run by the tests
# of their own.
ONLY_PARSED = ("lab", "shell", "control", "switch", "reproduce")
ONLY_PARSED += ("status", "reload", "drain", "undrain", "ecmp")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def shortened(words):
    """On slow links, or for a few seconds, and with no workers to start."""
    if words[1] == "sweep":
        return [*words, "--vary", "rate=20Mbps", "--workers", "1"]
    if words[1] in ("survey", "headroom"):
        few = (
            ["--failures", "switches"] if words[1] == "survey" else ["--limit", "slowdown_mean=1x"]
        )
        brief = ["--seeds", "1", "--duration", "0.2s", "--drain", "5s", "--workers", "1"]
        return [*words, *few, *brief]
    if "examples/planning/export.csv" in words and words[1] == "run":
        return [*words, "--seeds", "1", "--duration", "0.2s", "--threads", "1"]
    if words[1] != "run":
        return words
    if "--engine" not in words:
        return words if "--duration" in words else [*words, "--duration", "1s"]
    is_sized = "--rate" in words or "nscc" in words or any("poisson" in word for word in words)
    words = [*words, "--threads", "1", *([] if is_sized else ["--rate", "20Mbps"])]
    is_slow = any(word.endswith("Mbps") for word in words) and not words[2].endswith(".toml")
    return [*words, "--duration", "1s"] if is_slow and "--duration" not in words else words


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda page: page.name)
def test_its_commands_run(tmp_path, page):
    save_titled_files(tmp_path)
    shutil.copy(MAIN_SOURCE, tmp_path / "mine.p4")
    # It is compiled already. tests/p4src/test_own_program.py has p4c compile a real edit.
    (tmp_path / "generated").mkdir()
    for built in (MAIN_SOURCE.parent / "generated").glob("flowloom.*"):
        shutil.copy(built, tmp_path / "generated" / built.name.replace("flowloom", "mine"))
    (tmp_path / "p4src").symlink_to(MAIN_SOURCE.parent)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    wrpcap(str(tmp_path / "uplink.pcap"), IP(src="1.1.1.1", dst="2.2.2.2") / TCP() / "data")
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(re.sub(r"^(sudo )?(\.venv/bin/)?", "", line), comments=True)
        if words[0] == "make":
            subprocess.run([*words, "--dry-run"], cwd=ROOT, check=True, capture_output=True)
        elif words[0] == "cp":
            subprocess.run(words, cwd=tmp_path, check=True)
        elif words[0] != "flowloom":
            assert words[0] in ("git", "cd", "pip", "source"), line
        elif words[1] in ONLY_PARSED:
            COMMANDS[words[1]].make_context(words[1], words[2:])
        else:
            command = [FLOWLOOM, *shortened(words)[1:]]
            result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
            assert result.returncode == 0, (line, result.stderr)


def test_its_python_runs(tmp_path):
    save_titled_files(tmp_path)
    shown = subprocess.check_output([sys.executable, "notebook.py"], cwd=tmp_path, text=True)
    assert "256 flows in runs/" in shown


def test_its_packet_tests_pass_in_a_folder_of_their_own(tmp_path):
    save_titled_files(tmp_path)
    shown = subprocess.check_output([sys.executable, "-m", "pytest"], cwd=tmp_path, text=True)
    assert f"{2 + bool(shutil.which('simple_switch_grpc'))} passed" in shown


def test_the_reference_is_what_the_docstrings_say():
    made = subprocess.check_output([sys.executable, ROOT / "scripts" / "reference.py"], text=True)
    assert (ROOT / "docs" / "reference.md").read_text() == made, "run `make reference`"


@each_page
def test_its_links_and_flags_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    flags = {flag for command in COMMANDS.values() for p in command.params for flag in p.opts}
    for row in table_rows(page, "Flag"):
        assert set(re.findall(r"`(-[\w-]+)`", row["Flag"])) <= flags


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "README.md"
    listed = set(re.findall(r"\]\(([^)#]*)", index.read_text()))
    assert {page.name for page in index.parent.glob("*.md")} - listed == {index.name}


def test_the_stated_defaults_are_the_real_ones():
    checked = 0
    for page in PAGES:
        for row in table_rows(page, "with its defaults"):
            heading, cell = next(iter(row.items()))
            spec = cell.split("`")[1]
            name = spec.partition(":")[0]
            if name.endswith(".c"):
                continue
            if "--tcp" in heading:
                assert parse_tcp(spec) == parse_tcp(name)
            elif name in (*SCHEDULERS, *HOST_BALANCERS):
                assert parse_choice(spec).parts == parse_choice(name).parts
            elif name != "between":
                _, kind, values = parse_spec(spec, "spec", GENERATORS | PATTERNS)
                assert kind.checked(name, values).model_dump() == kind().model_dump()
            checked += 1
        for row in table_rows(page, "Parameter") if page.stem in SCHEDULERS else ():
            ((kind, defaults),), key = parse_choice(page.stem).parts, row["Parameter"].strip("`")
            if (real := getattr(defaults, key)) is not None:
                stated = kind.Options.checked(page.stem, {key: row["Default"].strip("`")})
                assert getattr(stated, key) == real
                checked += 1
        for row in table_rows(page, "Scenario key"):
            key, stated = row["Scenario key"].strip("`"), re.findall("`(.*?)`", row["Default"])
            if key and getattr(Scenario(), key):
                value = stated if key in ("traffic", "schedulers") else stated[0]
                assert Scenario.checked(key, {key: value}) == Scenario()
                checked += 1
    assert checked > 50


def specs_with_each_value(name, options):
    yield name
    for key, field in options.model_fields.items():
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            values = typing.get_args(kind) if typing.get_origin(kind) is typing.Literal else ()
            yield from (f"{name}:{key}={v}" for v in values if v != field.default and key != "unit")


@pytest.mark.parametrize("engine", ["packet", "flow"])
def test_every_value_of_every_option_carries_traffic(engine):
    small = {"rate": "20Mbps", "duration": 0.5, "optimum": "off"}
    options = {name: parse_choice(name).parts[0][0].Options for name in SCHEDULERS}
    names = [spec for pair in options.items() for spec in specs_with_each_value(*pair)]
    names = [name for name in names if engine == "packet" or not parse_choice(name).program]
    run = simulate(engine, schedulers=names, **{**small, "duration": 2})
    assert min(result["nonblocking_fraction"] for result in run.summary["results"]) > 0.25
    patterns = [spec for pair in PATTERNS.items() for spec in specs_with_each_value(*pair)]
    jobs = "|".join(name for name, kind in PATTERNS.items() if issubclass(kind, JobSource))
    # A training job computes for longer than these runs last; tests/traffic/test_jobs.py has it.
    refused = re.compile(f"between.*|training.*|({jobs}):protocol=udp")
    changes = [
        *({"traffic": spec} for spec in patterns if not refused.fullmatch(spec)),
        *(
            {"traffic": f"poisson:sizes={s}", "rate": "1Gbps", "duration": 0.05}
            for s in ("pareto", "datamining")
        ),
        *({"topo": name} for name in GENERATORS),
        *({"tcp": name} for name in ("reno", "cubic", "newreno", "paper", "dctcp")),
        *({"optimum": effort} for effort in ("auto", "full")),
    ]
    for change in changes:
        assert first(simulate(engine, **{**small, **change}))["goodput_bps"] > 0, change
