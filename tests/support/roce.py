"""Runs on RoCE, with the defaults of two leaves at 100 Gbps."""

from pathlib import Path

import pyarrow.parquet

from flowloom.study.checking.scenario import load_scenario
from flowloom.study.runner import run_scenario
from flowloom.study.storing.run_directory import open_run
from support.simulate import simulate

LEAF_SPINE = "leafspine:leaves=2,spines=2,hosts=4"
PAYLOAD_SHARE = 1000 / 1058
_USUAL = {"engine": "packet", "tcp": "dcqcn", "topo": LEAF_SPINE, "rate": "100Gbps"}
_USUAL |= {"schedulers": "ecmp", "optimum": "off"}


def roce(rows=None, **settings):
    return simulate(rows=rows, **_USUAL | settings)


def traced(folder, trace, rows=None, **settings):
    """The run, which stays in `folder`, and its first trace's tables and files."""
    if rows:
        settings["traffic"] = str(folder / "flows.csv")
        Path(settings["traffic"]).write_text("\n".join(["src,dst,bytes,start", *rows]))
    run_scenario(load_scenario(None, _USUAL | settings), folder / "run", report=False, trace=trace)
    files = {file.name: file for file in folder.glob("run/trace/1-*/*")}
    return open_run(folder / "run"), files | {
        file.stem: pyarrow.parquet.read_table(file).to_pylist()
        for file in files.values()
        if file.suffix == ".parquet"
    }


def ring(folder, count=5):
    """Settings under which each switch's host sends two hops clockwise, and none is marked."""
    links = [[f"h{n}", f"s{n}"] for n in range(count)]
    links += [[f"s{n}", f"s{(n + 1) % count}"] for n in range(count)]
    hosts, switches = ([f"{kind}{n}" for n in range(count)] for kind in "hs")
    text = f'rate = "100Gbps"\nhosts = {hosts}\nswitches = {switches}\nlinks = {links}'
    (folder / "ring.toml").write_text(text)
    rows = [f"h{n},h{(n + 2) % count},5000000,0" for n in range(count)]
    return {"rows": rows, "topo": str(folder / "ring.toml"), "tcp": "dcqcn:kmin=1GB,kmax=1GB"}
