"""A pytest plugin: in CI, a test may not skip for want of a tool that `.ci/run` installs."""

import os

import pytest

INSTALLED_BY_CI = ("chromium", "clang", "prometheus", "nfdump")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if os.environ.get("CI") and report.skipped and isinstance(report.longrepr, tuple):
        *_, reason = report.longrepr
        if any(tool in reason.lower() for tool in INSTALLED_BY_CI):
            report.outcome, report.longrepr = "failed", f"{reason}, and CI must have it"
    return report
