"""Which metrics tables and plots lead with: those that the scenario is about."""

from macmem_baselines.judging.criteria import LOSS_KEYS, Criteria
from macmem_baselines.judging.trial import differs_live
from macmem_bench.ranking.columns import Column
from macmem_env.metrics.definitions import SAFETY_KEYS
from macmem_env.metrics.units import access_key, delay_key, throughput_key
from macmem_env.scenarios.model import Scenario

_N_HEADLINES = 4
_RATE_KEYS = {"c_norm", "sum_rate", "throughput"}  # which say much the same


def headline_columns(criteria: Criteria) -> list[Column]:
    """The few columns that stand beside the verdict: the aim, quiet and live, and its price."""
    columns = [Column(criteria.aim)]
    if differs_live(criteria.scenario):
        columns.append(Column(criteria.aim, live=True))
    columns += map(Column, _keys_beside_the_aim(criteria))
    return columns[:_N_HEADLINES]


def trade_off_keys(criteria: Criteria) -> tuple[str, str]:
    """The metrics on the x axis and the y axis of a ranking's scatter plot."""
    scenario = criteria.scenario
    if criteria.aim == delay_key(scenario):
        return criteria.aim, throughput_key(scenario)
    left_out = set(LOSS_KEYS)  # under a light load, most policies lose nothing
    if criteria.aim in _RATE_KEYS:
        left_out |= _RATE_KEYS
    keys = [key for key in _keys_beside_the_aim(criteria) if key not in left_out]
    return keys[0], criteria.aim


def subject_keys(criteria: Criteria) -> list[str]:
    """The metrics with a given limit, and then those for whose sake one would set the fields."""
    given = [key for key in criteria.given if key not in SAFETY_KEYS]
    return list(dict.fromkeys([*given, *_own_keys(criteria.scenario)]))


def _keys_beside_the_aim(criteria: Criteria) -> list[str]:
    """The other metrics that tell most, from the first."""
    scenario = criteria.scenario
    subjects = [key for key in subject_keys(criteria) if key != criteria.aim]

    def if_limited(*keys: str) -> list[str]:
        return [key for key in keys if key in criteria.limited]

    keys = [
        *subjects[:1],
        *if_limited(throughput_key(scenario), delay_key(scenario)),
        *subjects[1:],
        *if_limited("jain_short", access_key(scenario)),
        "c_norm",
    ]
    return [key for key in dict.fromkeys(keys) if key != criteria.aim]


def _own_keys(scenario: Scenario) -> list[str]:
    keys = list(scenario.ratios)
    if scenario.has_several_packets:
        keys.append("sum_rate")
    if scenario.packet_deadline is not None:
        keys.append("timely_throughput")
    if scenario.deadline is not None:
        keys.append("miss_rate")
    if scenario.occupancy is not None:
        keys.append("interference")
    if scenario.arrival_rate is not None:
        keys.append("drop_rate" if scenario.packet_deadline is None else "expiry_rate")
    return keys
