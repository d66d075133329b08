"""ECN marks and their echo, with Linux's TCP and with ours."""

from pathlib import Path

import pytest

from flowloom.engines.lab.kernel import available_tcps
from support.cli import flowloom, one_line
from support.simulate import first, simulate

TWO_TO_ONE = {
    **{"topo": "leafspine:leaves=2,spines=1,hosts=2", "traffic": "between:src=l0,dst=l1"},
    **{"rate": "4Mbps", "queue": 60, "duration": 4, "warmup": 2, "switch": "embedded"},
}
has_dctcp = "dctcp" in available_tcps() or any(Path("/lib/modules").glob("*/**/tcp_dctcp.ko*"))


@pytest.mark.parametrize(
    ("engine", "tcp"),
    [
        ("packet", "reno:ecn=true,k=10"),
        ("lab", "reno:ecn=true,k=10"),
        pytest.param(
            "lab", "dctcp:k=10", marks=pytest.mark.skipif(not has_dctcp, reason="no DCTCP")
        ),
    ],
)
def test_marks_keep_a_full_links_queue_near_the_threshold_without_a_drop(engine, tcp):
    result = first(simulate(engine, tcp=tcp, **TWO_TO_ONE))
    assert result["queue_drops"] == 0
    assert 10 / 4 < result["queue_busiest_mean"] < 10 * 1.5
    assert result["goodput_bps"] > 0.8 * 4e6


def test_without_ecn_the_same_queue_grows_long():
    assert first(simulate("packet", tcp="reno", **TWO_TO_ONE))["queue_busiest_mean"] > 30


@pytest.mark.skipif(has_dctcp, reason="this kernel has DCTCP")
def test_a_kernel_without_dctcp_is_told_which_module_it_lacks(tmp_path):
    result = flowloom("run --engine lab --switch embedded --tcp dctcp", cwd=tmp_path)
    assert "tcp_dctcp" in one_line(result, 2)
    assert not list(tmp_path.iterdir())


def test_the_lab_says_what_linux_lacks_for_a_host_balancer(tmp_path):
    words = "run --engine lab --switch embedded --topo leafspine:leaves=2,hosts=1 --rate 1Mbps"
    assert "IPv6's flow label" in one_line(flowloom(f"{words} -s plb", cwd=tmp_path), 2)
