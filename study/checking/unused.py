"""What a scenario asks for that its engine cannot model. A run says each, and keeps them."""

from collections.abc import Iterator, Sequence

from flowloom.engines.interface import UNSHAPED, Engine
from flowloom.engines.links import simulated_conditions
from flowloom.engines.simulation.engine import Simulator
from flowloom.study.checking.scenario import Scenario
from flowloom.topo.fabric import Fabric
from flowloom.topo.failures import Failure
from flowloom.traffic.table import FlowTable

_IGNORED = {
    "flow": {
        "switch": "the flow engine runs no switch",
        "queue": "the flow engine has no queues",
        "buffer": "the flow engine has no queues",
    },
    "packet": {"switch": "the packet engine always runs the embedded switch"},
    "lab": {"latency": "the lab's controller takes the time that it really needs"},
}


def _usual_queue(scenario: Scenario, fabric: Fabric, engine: Engine) -> int:
    options = scenario.model_copy(update={"queue": None}).engine_options_for(fabric)
    if isinstance(engine, Simulator):
        return simulated_conditions(engine.fabric, options, engine.switch).queue
    return options.queue


def _usual_buffer(scenario: Scenario, fabric: Fabric, engine: Engine) -> int | None:
    assert isinstance(engine, Simulator)
    options = scenario.model_copy(update={"buffer": None}).engine_options_for(fabric)
    return simulated_conditions(engine.fabric, options, engine.switch).buffer


def unused_settings(
    scenario: Scenario, failures: Sequence[Failure], fabric: Fabric, engine: Engine
) -> Iterator[str]:
    """A setting at its default asks for nothing, though a stored scenario spells it out."""
    default, ignored = Scenario(format=scenario.format), dict(_IGNORED[scenario.engine])
    if scenario.engine == "packet" and scenario.switch == "embedded":
        del ignored["switch"]
    if scenario.rate == UNSHAPED:
        ignored["queue"] = "unshaped links have no queues"
        ignored["optimum"] = "unshaped links have no bound"
    if (
        "queue" in ignored
        and scenario.queue
        and scenario.queue == _usual_queue(scenario, fabric, engine)
    ):
        del ignored["queue"]
    if "buffer" in ignored and scenario.buffer == _usual_buffer(scenario, fabric, engine):
        del ignored["buffer"]
    for key, reason in ignored.items():
        if getattr(scenario, key) not in (getattr(default, key), "off"):
            yield f"{key} is not used, since {reason}"
    if scenario.reroute is not None and all(one.is_silent or one.is_before for one in failures):
        yield "reroute is not used, since routing hears of no failure during the run"
    if scenario.engine == "flow" and fabric.queues:
        yield "the file's queue sizes are not used, since the flow engine has no queues"
    if scenario.engine == "flow" and scenario.tcp != default.tcp:
        yield (
            f"the flow engine shares links fairly, without the congestion control or loss recovery "
            f"of tcp={scenario.tcp}; use --engine packet"
        )


def unused_with(scenario: Scenario, failures: Sequence[Failure], flows: FlowTable) -> Iterator[str]:
    """The settings that only some traffic gives a meaning."""
    default, is_all_udp = Scenario(format=scenario.format), flows.is_udp.all()
    if scenario.alpha != default.alpha and not is_all_udp:
        yield "alpha is not used, since only traffic that is all UDP has a network cost"
    if scenario.engine == "flow" and not is_all_udp:
        for text, failure in zip(scenario.fail, failures, strict=True):
            if failure.loss:
                yield (
                    f"the flow engine sends no ACKs, so {text} stops only the flows whose data "
                    "crosses it; use --engine packet"
                )
