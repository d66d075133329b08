"""ConWeave's standard run, against the slowdowns that one group recorded with conweave-ns3."""

from flowloom.study.reproduce.claims import (
    Claim,
    Measure,
    Paper,
    Target,
    change,
    close,
    finding,
    lower,
    mean_of,
)

_STANDARD, _WINDOW, _FORM = "conweave-standard", "conweave-conga", "{:.2f}"
_SPECS = {
    "ECMP": "ecmp",
    "LetFlow": "letflow:gap=100us",
    "CONGA": "conga:gap=100us,window=250us",
    "ConWeave": "conweave",
}
_RECORDED = {
    "mean": {"ECMP": 1.94, "LetFlow": 1.93, "CONGA": 1.69, "ConWeave": 1.47},
    "p99": {"ECMP": 10.88, "LetFlow": 10.57, "CONGA": 8.10, "ConWeave": 5.35},
}
_TOLERANCE = {"mean": 0.1, "p99": 0.2}


def _slowdown(name: str, figure: str) -> Measure:
    return mean_of(_SPECS[name], f"rdma_slowdown_{figure}")


def _recorded(name: str, figure: str) -> Claim:
    value = _RECORDED[figure][name]
    low, high = ((1 + side * _TOLERANCE[figure]) * value for side in (-1, 1))
    target = Target(_FORM.format(value), low, high, _FORM)
    return Claim(_STANDARD, f"{name}: {figure} slowdown", target, _slowdown(name, figure))


def _against(name: str, other: str, figure: str, target: Target) -> Claim:
    measure = change(_slowdown(name, figure), _slowdown(other, figure))
    return Claim(_STANDARD, f"{name} against {other}: {figure}", target, measure)


def _with_a_short_window(other: str) -> Claim:
    short = mean_of("conga:gap=100us,window=16us", "rdma_slowdown_mean")
    text = f"CONGA with a window of 16 µs against {other}: mean"
    return finding(_WINDOW, text, change(short, _slowdown(other, "mean")))


PAPER = Paper(
    "ConWeave",
    [
        *(_recorded(name, figure) for figure in _RECORDED for name in _SPECS),
        *(_against("LetFlow", "ECMP", figure, close()) for figure in _RECORDED),
        *(_against("CONGA", "LetFlow", figure, lower()) for figure in _RECORDED),
        *(_against("ConWeave", "CONGA", figure, lower()) for figure in _RECORDED),
        *(_with_a_short_window(other) for other in ("CONGA", "ConWeave")),
    ],
    "The figures are one group's runs of conweave-ns3, with one seed, by that simulator's "
    "definition of slowdown. A mean's tolerance is 10%, and a p99's is 20%.",
    most_seeds={_STANDARD: 3, _WINDOW: 3},
)
