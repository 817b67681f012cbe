"""From the channel's tallies to figures."""

from collections.abc import Sequence

import numpy as np

from macmem_env.channel.state import Batch, NetworkState, UserState, VariantState
from macmem_env.metrics.definitions import JAIN_KEYS
from macmem_env.metrics.result import streak_metrics
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

Totals = dict[str, Array]  # each with an entry for each network on its first axis


def totals_of(batch: Batch, chosen: slice = slice(None)) -> Totals:
    """Each network's tallies, summed over the chosen users. Unfinished waits count so far, and a
    slot counts once for each channel."""
    users = batch.users[:, chosen]
    totals = {name: batch.networks[name] * 1.0 for name in NetworkState.tallies}
    totals |= {name: batch.variant_states[name] * 1.0 for name in VariantState.tallies}
    totals |= {name: users[name].sum(axis=1, dtype=np.float64) for name in UserState.tallies}
    totals["age"] += batch.open_age()[:, chosen].sum(axis=1)
    totals["shares"] = users["successes"] * 1.0
    totals["ready"] = totals["normal"] * users.shape[1] - totals["unready"]
    for name in ("normal", "slots"):
        totals[name] *= batch.channels.shape[1]
    elapsed = batch.channel_times[..., 0]
    useful = batch.channel_times[..., 1]
    in_time = np.divide(useful, elapsed, out=np.zeros_like(useful), where=elapsed > 0)
    totals["in_time"] = in_time.sum(axis=1) * batch.networks["normal"]  # `throughput`, as slots
    totals["messages"] -= ((users["remaining"] > 0) & (users["elapsed"] == 0)).sum(axis=1)
    totals["whole_squared"] = totals["successes"] ** 2 / users.shape[1]
    totals["parts_squared"] = (totals["shares"] ** 2).sum(axis=1)
    return totals


def metrics_from_totals(scenario: Scenario, totals: Totals) -> dict[str, Array]:
    """Every figure that is a ratio of tallies. One with nothing to count is NaN."""

    def ratio(top: str, bottom: str) -> Array:
        return totals[top] / totals[bottom]

    with np.errstate(all="ignore"):
        c_norm = ratio("successes", "normal")
        f_norm = 1 - ratio("repeats", "followed")
        figures = {"c_norm": c_norm, "d_crit": ratio("lost", "messages"), "f_norm": f_norm}
        figures |= streak_metrics(c_norm, f_norm) | {"access_delay": ratio("age", "ready")}
        if "shares_squared" in totals:  # only a simulation has windows
            figures |= _columns(JAIN_KEYS, ratio("totals_squared", "shares_squared"))
        if scenario.n_channels > 1 or scenario.occupancy:
            figures["sum_rate"] = scenario.n_channels * c_norm
        if scenario.occupancy:
            figures["interference"] = ratio("interfered", "primary")
        if scenario.priorities > 1:
            levels = [f"d_crit_{level + 1}" for level in range(scenario.priorities)]
            figures |= _columns(levels, ratio("level_lost", "level_messages"))
        if scenario.durations is not None and scenario.n_channels > 1:
            figures["throughput"] = ratio("in_time", "normal")
        elif scenario.durations is not None:
            slot = scenario.durations.mean(ratio("idle", "normal"), ratio("carried", "normal"))
            figures["throughput"] = c_norm * scenario.durations.success / slot
        if scenario.arrival_rate is not None:  # the delay by Little's law
            figures["packet_delay"] = totals["backlog"] / (totals["offered"] - totals["dropped"])
            figures["drop_rate"] = ratio("dropped", "offered")
            figures["energy"] = ratio("attempts", "successes")
        if scenario.packet_deadline is not None:
            figures["timely_throughput"] = ratio("delivered", "slots")
            figures["expiry_rate"] = ratio("expired", "offered")
        if scenario.deadline is not None:
            figures["miss_rate"] = ratio("missed", "messages")
        if scenario.groups:
            figures["jain"] = ratio("whole_squared", "parts_squared")
    return figures


def pooled(totals: Totals) -> Totals:
    """The tallies of all networks together."""
    return {name: part.sum(axis=0) for name, part in totals.items()}


def episode_metrics(scenario: Scenario, batch: Batch) -> dict[str, Array]:
    """The figures of each network by itself."""
    totals = totals_of(batch)
    d_max = np.where(totals["messages"] > 0, batch.users["max_delay"].max(axis=1), np.nan)
    return metrics_from_totals(scenario, totals) | {"d_max": d_max}


def _columns(keys: Sequence[str], values: Array) -> dict[str, Array]:
    return {key: values[..., column] for column, key in enumerate(keys)}
