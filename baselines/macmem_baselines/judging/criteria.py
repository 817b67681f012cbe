"""What the verdict asks in a scenario: the metric to improve, and those that must not get worse.

The three questions are always the same. The scenario decides which metrics answer them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Self

from macmem_env.metrics.aims import given_aim, given_limits
from macmem_env.metrics.definitions import (
    JAIN_KEYS,
    SAFETY_KEYS,
    MetricDefinition,
    level_key,
)
from macmem_env.metrics.ratios import definitions_of
from macmem_env.metrics.units import access_key, delay_key, throughput_key
from macmem_env.scenarios.model import Scenario

Question = Literal["better", "fair", "safe"]

PAPER_AIM = "c_norm"
TURN_KEYS = ("turn", "quiet_turn")  # the safety metrics that answer the question of fairness
LOSS_KEYS = ("drop_rate", "expiry_rate")

_MAX_LOSS_OF_A_CARRIED_LOAD = 0.05  # the share of packets that are dropped or expire


@dataclass(frozen=True, kw_only=True)
class Criteria:
    """The metrics by which policies are judged in one scenario.

    Attributes:
        scenario: The scenario.
        aim: The metric in which a policy must beat the reference.
        limited: The other long-run metrics, each with the question that it helps to answer. A
            policy may be no worse in them than the reference.
        safety: The same for the safety metrics, which have some slack.
        given: The scenario's own limits.
        replaced: Those of their metrics for which the reference would otherwise set the limit.
        definitions: The scenario's table of metrics.
    """

    scenario: Scenario
    aim: str
    limited: Mapping[str, Question]
    safety: Mapping[str, Question]
    given: Mapping[str, float]
    replaced: tuple[str, ...]
    definitions: Mapping[str, MetricDefinition]

    @classmethod
    def of(
        cls, scenario: Scenario, *, aims_at_delay: bool = False, load_is_carried: bool = False
    ) -> Self:
        """The criteria that fit a scenario.

        Args:
            scenario: Its fields `aim` and `limits` come before all defaults.
            aims_at_delay: Whether critical traffic is so heavy that its delay matters most.
            load_is_carried: Whether the reference delivers nearly all packets that arrive. No
                policy can then have a higher throughput, but its packets can wait less long.
        """
        definitions = definitions_of(scenario)
        given = given_limits(scenario)

        carrying_keys = _load_keys(scenario) if load_is_carried else [throughput_key(scenario)]
        usual_aim = delay_key(scenario) if aims_at_delay else carrying_keys[0]
        aim = given_aim(scenario) or usual_aim

        # Under another aim, "better" means that aim alone. A policy must still carry as much.
        limited: dict[str, Question] = dict.fromkeys(
            carrying_keys, "better" if aim == usual_aim else "fair"
        )
        limited |= dict.fromkeys(_fairness_keys(scenario, load_is_carried=load_is_carried), "fair")
        limited.pop(aim, None)
        replaced = tuple(key for key in given if key in limited or key in SAFETY_KEYS)
        for key in given:
            if key not in SAFETY_KEYS:
                limited.setdefault(key, "better" if key == aim else "fair")

        safety: dict[str, Question] = {
            key: "fair" if key in TURN_KEYS else "safe"
            for key in SAFETY_KEYS
            if key != "delay_tail" or scenario.has_critical_traffic or key in given
        }
        return cls(
            scenario=scenario,
            aim=aim,
            limited=limited,
            safety=safety,
            given=given,
            replaced=replaced,
            definitions=definitions,
        )

    @property
    def long_run_keys(self) -> list[str]:
        """The aim, and then the limited metrics."""
        return list(dict.fromkeys([self.aim, *self.limited]))

    @property
    def judges_each_user(self) -> bool:
        """Whether each user's share counts, as on a graph. A given `jain_long` takes its place."""
        shares_count = "jain_long" in self.long_run_keys and "jain_long" not in self.given
        return shares_count and self.scenario.conflict_graph is not None

    def sign(self, key: str) -> int:
        """+1 if a higher value of the metric is better, and -1 if a lower one is."""
        return self.definitions[key].sign

    @property
    def optional_keys(self) -> set[str]:
        """The metrics that need not exist: turns, and delays of custom traffic that never comes."""
        keys = set(TURN_KEYS)
        if self.scenario.traffic is not None:
            keys |= {*_critical_keys(self.scenario), "delay_tail"}
        return keys


def carries_its_load(metrics: Mapping[str, float]) -> bool:
    """Whether users have queues, and nearly all packets that arrive there are delivered."""
    loss = metrics.get("drop_rate", math.nan) + metrics.get("expiry_rate", 0)
    return loss <= _MAX_LOSS_OF_A_CARRIED_LOAD


def _load_keys(scenario: Scenario) -> list[str]:
    """What tells policies apart that all carry the load. The first is the aim."""
    keys = ["packet_delay", "drop_rate"]
    if scenario.packet_deadline is not None:
        keys.append("expiry_rate")
    return keys


def _fairness_keys(scenario: Scenario, *, load_is_carried: bool) -> list[str]:
    """The long-run metrics that say whether a policy is as prompt and as fair."""
    critical_keys = _critical_keys(scenario)
    keys = critical_keys[:1]
    graph = scenario.conflict_graph
    has_rivals = graph.degrees.any() if graph else scenario.n_users > 1
    if has_rivals:
        keys.append("f_norm")
    keys.append(access_key(scenario))

    # Where all packets get through, it is their arrivals that decide how even the shares are.
    if scenario.n_users > 1 and not load_is_carried:
        keys += JAIN_KEYS
    keys += critical_keys[1:]
    if scenario.occupancy is not None:
        keys.append("interference")
    return keys


def _critical_keys(scenario: Scenario) -> list[str]:
    """The critical delay, and then that of each level of priority, for traffic that can occur."""
    if not scenario.has_critical_traffic:
        return []

    # In time, a lone user would be blamed for the rest of its own packet, and so for sending.
    keys = [delay_key(scenario) if scenario.n_users > 1 else "d_crit"]
    if scenario.priorities > 1:
        always_occurs = scenario.traffic is not None or scenario.round_slots is not None
        for level, rate in enumerate(scenario.level_rates, start=1):
            if rate > 0 or always_occurs:
                keys.append(level_key(level))
    return keys
