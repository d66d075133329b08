"""The command line, run as a user runs it."""

import json
import subprocess
import sys
from pathlib import Path

FLOWLOOM = str(Path(sys.executable).with_name("flowloom"))


def flowloom(words, prefix=(), **options):
    return subprocess.run(
        [*prefix, FLOWLOOM, *words.split()], capture_output=True, text=True, timeout=200, **options
    )


def json_of(words, says="", **options):
    result = flowloom(f"{words} --json", **options)
    assert result.returncode == 0, result.stderr
    assert says in result.stderr
    return json.loads(result.stdout)


def one_line(result, status):
    assert result.returncode == status, result.stderr
    assert result.stdout == ""
    (line,) = (line for line in result.stderr.splitlines() if "the lab uses sudo" not in line)
    return line
