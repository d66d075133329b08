"""The flow engine's shortcuts for Dahu change nothing: switches that step together, that are not
written again, and flows that are not traced again."""

import random

import pytest

from flowloom.control.schedulers.dahu.scheduler import Dahu
from flowloom.engines.flow import switch
from flowloom.engines.simulation import driver
from flowloom.testing.uneven import uneven_fabric
from support.simulate import first, simulate

SPECS = [
    "dahu",
    "dahu:window=1,reserve=0,targets=members",
    "dahu:window=7,groups=single,balance=full,deroutes=2",
    "dahu:balance=none",
    "dahu:paper=true,interval=0.1ms",
    "dahu:cautious=false",
    "hedera+dahu",
]


def assert_same_as_plain(monkeypatch, **scenario):
    fast = simulate("flow", optimum="off", drain=0, **scenario)
    monkeypatch.setattr(driver, "split_by_kind", lambda loops: ([], loops))
    monkeypatch.setattr(driver.Driver, "_install_outdated", driver.Driver._install)
    monkeypatch.setattr(switch, "_SOME_ROUTES", switch._ANYTHING)
    plain = simulate("flow", optimum="off", drain=0, **scenario)
    assert first(plain)["control"]["updates"] > 5
    assert fast.flows.equals(plain.flows)
    assert fast.links.equals(plain.links)
    assert first(fast) | {"wall_s": 0} == first(plain) | {"wall_s": 0}


@pytest.mark.parametrize("seed", range(2 * len(SPECS)))
def test_on_uneven_fabrics_through_failures_and_drains(seed, tmp_path, monkeypatch):
    fabric = uneven_fabric(seed)
    down, drained, slow = (f"{a}-{b}" for a, b, _ in random.Random(seed).sample(fabric.cables, 3))
    events = [f"{down}@2ms", f"{drained}@3ms:drain", f"{down}@5ms:up", f"{slow}@6ms:10Gbps"]
    assert_same_as_plain(
        monkeypatch,
        topo=fabric.write(tmp_path)["topo"],
        rate=None,
        traffic="poisson:sizes=exponential,mean=2MB,load=0.7",
        schedulers=SPECS[seed % len(SPECS)],
        duration="8ms",
        fail=events,
    )


@pytest.mark.parametrize(
    "scenario",
    [
        {"topo": "leafspine:leaves=3,spines=3,hosts=12,lag=2", "fail": ["l0-s0#1@0.4s"]},
        {"topo": "hyperx:l=2,s=3,t=4", "latency": "25ms", "fail": ["s0@0.3s", "s0@0.6s:up"]},
        {"topo": "hyperx:l=2,s=3,t=4", "traffic": "streams:load=0.6,median=0.2,life=0.2s"},
    ],
    ids=["LAGs", "writes slower than steps", "UDP"],
)
def test_in_other_conditions(scenario, monkeypatch):
    usual = {"traffic": "poisson:sizes=exponential,mean=2MB,load=0.8", "duration": 1}
    assert_same_as_plain(monkeypatch, schedulers="dahu:interval=10ms", **usual | scenario)


def test_only_a_subclass_is_stepped_switch_by_switch(tmp_path, monkeypatch):
    stepped, step = set(), Dahu.step

    def noting(self, measured):
        stepped.update([type(self).__name__] * measured.fresh)
        return step(self, measured)

    monkeypatch.setattr(Dahu, "step", noting)
    source = "from flowloom.control.schedulers.dahu import scheduler\nclass Mine(scheduler.Dahu): 0"
    (tmp_path / "mine.py").write_text(source)
    schedulers = ["dahu", str(tmp_path / "mine.py")]
    simulate("flow", traffic="permutation", duration=0.1, schedulers=schedulers)
    assert stepped == {"Mine"}
