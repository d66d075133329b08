import filecmp
import shutil
from dataclasses import astuple
from pathlib import Path

import pytest

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.base.native import cache_directory
from flowloom.p4src.build import (
    COMPILER,
    MAIN_SOURCE,
    CompiledProgram,
    compile_program,
    current_program,
)
from support.manual import ROOT
from support.tools import needs_p4c

OTHERS = ("control/schedulers/*", "examples/*", "tests/programs")
each_source = pytest.mark.parametrize(
    "source",
    [
        MAIN_SOURCE,
        MAIN_SOURCE.with_name("tofino_twin.p4"),
        *sorted(p for place in OTHERS for p in ROOT.glob(f"{place}/*.p4")),
    ],
    ids=lambda p: p.name,
)


@each_source
def test_the_committed_output_is_fresh_and_names_no_path(source):
    output = CompiledProgram.beside(source)
    assert output.is_built_from(source), "run `make build`"
    assert "source_info" not in output.json_path.read_text()
    assert "/p4include/" not in output.json_path.read_text()


@needs_p4c
@each_source
def test_the_committed_output_is_what_p4c_makes_of_the_source(source):
    """A stamp shows only that the source has not changed, not that the output has not. Compiling
    can take minutes, so the fresh output is kept until the source or p4c changes."""
    built_at = Path(shutil.which(COMPILER)).stat().st_mtime_ns
    fresh = CompiledProgram.inside(cache_directory() / f"p4c-{built_at}", source)
    committed = CompiledProgram.beside(source)
    if not fresh.is_built_from(source) or not filecmp.cmp(fresh.p4info_path, committed.p4info_path):
        compile_program(source, fresh)
    fix = "it was edited, or made by another p4c; delete it and run `make build`"
    for made, kept in zip(astuple(fresh), astuple(committed), strict=True):
        assert filecmp.cmp(made, kept, shallow=False), f"{kept.name} differs: {fix}"


def test_without_p4c_a_comment_may_change_and_the_code_may_not(tmp_path, monkeypatch):
    copy = Path(shutil.copytree(MAIN_SOURCE.parent, tmp_path / "p4src")) / MAIN_SOURCE.name
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("FLOWLOOM_CACHE", str(tmp_path / "cache"))
    assert current_program(copy) == CompiledProgram.beside(copy)
    with (copy.parent / "shared" / "sizes.p4").open("a") as included:
        included.write('\n  // a remark, with a "quote"\n/* and\n   another */\n')
    assert current_program(copy) == CompiledProgram.beside(copy)
    with (copy.parent / "shared" / "sizes.p4").open("a") as included:
        included.write("const bit<8> EDITED = 1;  // code\n")
    with pytest.raises(FlowloomError, match=r"has changed .* p4lang-p4c.* p4lang/p4c"):
        current_program(copy)


@needs_p4c
def test_stale_output_is_recompiled_with_p4c(tmp_path, monkeypatch):
    monkeypatch.setenv("FLOWLOOM_CACHE", str(tmp_path / "cache"))
    copy = Path(shutil.copytree(ROOT / "tests" / "programs", tmp_path / "programs")) / "runtime.p4"
    copy.write_text(copy.read_text().replace("by_address", "by_another_name"))
    assert "by_another_name" in current_program(copy).p4info_path.read_text()
    copy.write_text("nonsense")
    with pytest.raises(BadInputError, match=r"p4c refused runtime.p4: .*error"):
        current_program(copy)


@pytest.fixture
def own_source(tmp_path):
    """In two files, one of which includes one of ours."""
    (tmp_path / "mine").mkdir()
    (tmp_path / "part.p4").write_text('#include "shared/sizes.p4"\n')
    text = (ROOT / "tests" / "programs" / "selectors.p4").read_text()
    (source := tmp_path / "mine" / "own.p4").write_text(f'#include "../part.p4"\n{text}')
    return source


@needs_p4c
def test_the_setting_names_a_command_that_needs_only_its_own_folder(own_source, monkeypatch):
    """Like a container, the wrapper sees that folder under another name, and no absolute path."""
    folder = own_source.parents[1]
    (folder / "boxed").write_text(
        'set -e; box="$1"; shift; case " $*" in *" /"*) exit 9;; esac\n'
        f'cp -r "$box" {folder}/box; cd {folder}/box; {COMPILER} "$@"; cp own.* "$box"\n'
    )
    direct, boxed = (CompiledProgram.inside(folder / name, own_source) for name in "ab")
    compile_program(own_source, direct)
    monkeypatch.setenv("FLOWLOOM_P4C", f'sh {folder}/boxed "$PWD"')
    compile_program(own_source, boxed)
    assert (folder / "box").is_dir()
    assert [p.read_text() for p in astuple(boxed)] == [p.read_text() for p in astuple(direct)]


@pytest.mark.parametrize(
    ("command", "kind", "words"),
    [
        ("no-such-docker run", FlowloomError, "not found.*; set FLOWLOOM_P4C to"),
        ("true", FlowloomError, "`true` compiled nothing"),
        (
            "printf '    meta.vlan_error: 1;\\nown.p4(3): error: wrong\\n' >&2; false",
            BadInputError,
            r"p4c refused own.p4: own.p4\(3\): error: wrong$",
        ),
    ],
)
def test_a_command_that_fails_is_told_from_a_fault_in_the_source(
    own_source, monkeypatch, command, kind, words
):
    monkeypatch.setenv("FLOWLOOM_P4C", command)
    with pytest.raises(FlowloomError, match=words) as raised:
        compile_program(own_source, CompiledProgram.beside(own_source))
    assert type(raised.value) is kind
    assert list((own_source.parent / "generated").iterdir()) == []
