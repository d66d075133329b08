import shutil
from pathlib import Path

import pytest

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.p4src.build import MAIN_SOURCE, CompiledProgram, current_program
from support.switch import needs_p4c

PROGRAMS = Path(__file__).parents[1] / "programs"


@pytest.mark.parametrize(
    "source",
    [MAIN_SOURCE, MAIN_SOURCE.with_name("tofino_twin.p4"), *PROGRAMS.glob("*.p4")],
    ids=lambda p: p.name,
)
def test_the_committed_output_is_fresh_and_names_no_path(source):
    output = CompiledProgram.beside(source)
    assert output.is_built_from(source), "run `make build`"
    assert "source_info" not in output.json_path.read_text()
    assert "/p4include/" not in output.json_path.read_text()


def test_stale_output_is_refused_without_p4c(tmp_path, monkeypatch):
    copy = Path(shutil.copytree(MAIN_SOURCE.parent, tmp_path / "p4src")) / MAIN_SOURCE.name
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("FLOWLOOM_CACHE", str(tmp_path / "cache"))
    assert current_program(copy) == CompiledProgram.beside(copy)
    with (copy.parent / "shared" / "sizes.p4").open("a") as included:
        included.write("// edited\n")
    with pytest.raises(FlowloomError, match=r"has changed .* install p4c"):
        current_program(copy)


@needs_p4c
def test_stale_output_is_recompiled_with_p4c(tmp_path, monkeypatch):
    monkeypatch.setenv("FLOWLOOM_CACHE", str(tmp_path / "cache"))
    copy = Path(shutil.copytree(PROGRAMS, tmp_path / "programs")) / "runtime.p4"
    copy.write_text(copy.read_text().replace("by_address", "by_another_name"))
    assert "by_another_name" in current_program(copy).p4info_path.read_text()
    copy.write_text("nonsense")
    with pytest.raises(BadInputError, match=r"p4c refused runtime.p4: .*error"):
        current_program(copy)
