"""From the tallies in a batch's records to metrics."""

from collections.abc import Sequence

import numpy as np

from macmem_env.channel.batches import make_batch
from macmem_env.channel.state import (
    ELAPSED_TIME,
    SUCCESS_TIME,
    Batch,
    NetworkState,
    UserState,
    VariantState,
)
from macmem_env.metrics.definitions import JAIN_KEYS, LEVEL_KEYS, STANDARD_KEYS
from macmem_env.metrics.ratios import columns_by_metric
from macmem_env.metrics.result import streak_metrics
from macmem_env.metrics.tails import Tail
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

# Tallies by name, which can be added up over networks. The first axis of each is the network,
# until `pooled` sums it away.
Totals = dict[str, Array]


def totals_of(batch: Batch, chosen_users: slice = slice(None)) -> Totals:
    """Each network's tallies, summed over the chosen users.

    Besides the `Tally` fields of `channel/state.py`, it has those that are derived below. A slot
    counts once for each packet that it could deliver, which makes `c_norm` at most 1.
    """
    users = batch.users[:, chosen_users]
    n_users = users.shape[1]
    totals = {}
    for name in NetworkState.tallies:
        totals[name] = batch.networks[name].astype(np.float64)
    for name in VariantState.tallies:
        totals[name] = batch.variant_states[name].astype(np.float64)
    for name in UserState.tallies:
        totals[name] = users[name].sum(axis=1, dtype=np.float64)
    totals["model_counts"] = batch.model_counts.copy()  # always of whole networks

    # A wait that has not ended counts so far. A message whose first slot is still to come does not.
    totals["wait_sum"] += batch.open_age()[:, chosen_users].sum(axis=1)
    not_begun = (users["remaining"] > 0) & (users["elapsed"] == 0)
    totals["messages"] -= not_begun.sum(axis=1)

    totals["ready"] = totals["normal_slots"] * n_users - totals["unready"]
    totals["normal_slots"] *= batch.max_sum_rate
    totals["slots"] *= batch.max_sum_rate

    if batch.user_times.size:
        totals |= _totals_in_time(batch)

    has_rivals = ~batch.user_params["is_isolated"][chosen_users]
    totals["contested_successes"] = users["successes"][:, has_rivals].sum(axis=1, dtype=np.float64)

    # Each user's successes, and the numerator and denominator of their Jain's index.
    totals["successes_by_user"] = users["successes"].astype(np.float64)
    totals["jain_numerator"] = totals["successes"] ** 2 / n_users
    totals["jain_denominator"] = (totals["successes_by_user"] ** 2).sum(axis=1)
    return totals


def _totals_in_time(batch: Batch) -> Totals:
    """The derived tallies where slots differ in length. They are always of whole networks."""
    tallies = batch.variant_states
    elapsed = batch.channel_times[..., ELAPSED_TIME]
    normal_time = elapsed.mean(axis=1)

    # Each channel keeps its own time, so it is their fractions of useful time that are averaged.
    useful = batch.channel_times[..., SUCCESS_TIME] / batch.params["most_packets"][0]
    useful_fraction = np.divide(useful, elapsed, out=np.zeros_like(useful), where=elapsed > 0)
    return {
        "normal_time": normal_time,
        "useful_time": useful_fraction.mean(axis=1) * normal_time,
        "ready_time": normal_time * batch.users.shape[1] - tallies["unready_time"],
        "wait_time_sum": tallies["wait_time_sum"] + batch.open_age_in_time(),
    }


def delay_tail_of(scenario: Scenario, totals: Totals, *, censored: bool = False) -> Tail:
    """The tail of the critical delay, which is in time if slots differ in length."""
    if scenario.is_timed:
        return Tail(totals["lost_time_fourth_power"], totals["message_weight"], censored)
    return Tail(totals["delay_fourth_power"], totals["messages"], censored)


def pooled(totals: Totals) -> Totals:
    """The tallies of all networks together."""
    return {name: tally.sum(axis=0) for name, tally in totals.items()}


def metrics_from_totals(scenario: Scenario, totals: Totals) -> dict[str, Array]:
    """Every metric that is a ratio of tallies. One with nothing to count is NaN."""
    with np.errstate(all="ignore"):
        metrics = _standard_metrics(totals)
        return metrics | _variant_metrics(scenario, totals, metrics["c_norm"])


def episode_metrics(scenario: Scenario, batch: Batch) -> dict[str, Array]:
    """The metrics of each network by itself."""
    totals = totals_of(batch)
    d_max = np.where(totals["messages"] > 0, batch.users["max_delay"].max(axis=1), np.nan)
    return metrics_from_totals(scenario, totals) | {"d_max": d_max}


def metric_keys(scenario: Scenario) -> list[str]:
    """The keys of the metrics that an evaluation in the scenario measures."""
    of_episodes = episode_metrics(scenario, make_batch(scenario, n_networks=1))
    keys = list(dict.fromkeys([*STANDARD_KEYS, *of_episodes]))
    if scenario.has_critical_delay:
        return keys
    return [key for key in keys if key not in ("d_crit", "d_max", "d_crit_time")]


def _standard_metrics(totals: Totals) -> dict[str, Array]:
    c_norm = totals["successes"] / totals["normal_slots"]
    f_norm = 1 - totals["repeats"] / totals["followed_successes"]
    metrics = {
        "c_norm": c_norm,
        "d_crit": totals["lost_slots"] / totals["messages"],
        "f_norm": f_norm,
        **streak_metrics(c_norm, f_norm),
        "access_delay": totals["wait_sum"] / totals["ready"],
    }
    if "window_jain_denominator" in totals:  # only a simulation counts over windows
        metrics |= _name_columns(
            JAIN_KEYS, totals["window_jain_numerator"] / totals["window_jain_denominator"]
        )
    return metrics


def _variant_metrics(scenario: Scenario, totals: Totals, c_norm: Array) -> dict[str, Array]:
    metrics = {}
    if scenario.max_sum_rate > 1 or scenario.occupancy:
        metrics["sum_rate"] = scenario.max_sum_rate * c_norm
    if scenario.occupancy:
        metrics["interference"] = totals["interfered"] / totals["taken_slots"]
    if scenario.priorities > 1:
        delays = totals["level_lost"] / totals["level_messages"]
        metrics |= _name_columns(LEVEL_KEYS[: scenario.priorities], delays)

    if scenario.is_timed:
        metrics["throughput"] = totals["useful_time"] / totals["normal_time"]
        metrics["d_crit_time"] = totals["lost_time"] / totals["message_weight"]
        metrics["access_delay_time"] = totals["wait_time_sum"] / totals["ready_time"]

    if scenario.arrival_rate is not None:
        accepted = totals["offered"] - totals["dropped"]
        metrics["packet_delay"] = totals["backlog"] / accepted  # by Little's law
        metrics["drop_rate"] = totals["dropped"] / totals["offered"]
        metrics["energy"] = totals["attempts"] / totals["successes"]
    if scenario.packet_deadline is not None:
        metrics["timely_throughput"] = totals["delivered"] / totals["slots"]
        metrics["expiry_rate"] = totals["expired"] / totals["offered"]
    if scenario.deadline is not None:
        metrics["miss_rate"] = totals["missed"] / totals["messages"]
    if scenario.groups:
        metrics["jain"] = totals["jain_numerator"] / totals["jain_denominator"]

    for key, columns in columns_by_metric(scenario).items():
        metrics[key] = columns.ratio(totals["model_counts"])
    return metrics


def _name_columns(keys: Sequence[str], values: Array) -> dict[str, Array]:
    """One metric for each entry of the last axis."""
    return {key: values[..., column] for column, key in enumerate(keys)}
