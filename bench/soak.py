"""The controller's memory over ten minutes of flows that come and go."""

from collections.abc import Sequence

from bench.harness import header, resident_bytes, row, run_once
from flowloom.study.runner import Observer


class _LabMemory(Observer):
    """Of the lab's first Python process, which holds the controller, once a minute."""

    def __init__(self) -> None:
        self.by_minute: dict[int, int] = {}

    def progress(self, scheduler: str, seconds: float) -> None:
        if (minute := int(seconds // 60)) not in self.by_minute:
            self.by_minute[minute] = max(resident_bytes(b"flowloom.engines.lab.lab"))


def soak(switches: Sequence[str]) -> None:
    memory = _LabMemory()
    run = run_once(
        memory,
        switch=switches[0],
        topo="leafspine:leaves=2,spines=2,hosts=2",
        traffic="poisson:sizes=exponential,mean=5KB,load=0.2",
        schedulers="localflow",
        rate="2Mbps",
        duration=605,
    )
    (result,), minutes = run.summary["results"], range(2, 11, 2)
    header("Flows", "Table updates", "Refused", *(f"Minute {minute}" for minute in minutes))
    counts = result["flows"], result["control"]["updates"], result["control"]["failed_updates"]
    row(*(f"{n:,}" for n in counts), *(f"{memory.by_minute[m] / 1e6:.1f} MB" for m in minutes))
