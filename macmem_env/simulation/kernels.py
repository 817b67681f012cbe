"""The loops of the compiled simulator. They skip users who are not awake, and draw the gaps
between rare events."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.order import ACCOUNT, EVENTS, WHOLE_SLOT, EngineHooks, make_play_slot
from macmem_env.channel.rules import RNG_STEP, draw_at, offer_for_capture, uniform
from macmem_env.channel.state import NOBODY, Batch, NetworkRef, network_at
from macmem_env.channel.traffic import start_message_at_random, sync_waits
from macmem_env.runtime.jit import count_bits, inline, kernel, lowest_bit
from macmem_env.runtime.records import Index
from macmem_env.simulation import multichannel, protocol_table
from macmem_env.simulation.fairness import NEVER, FairnessCounters, read_normal_slot
from macmem_env.simulation.multichannel import TuningSets
from macmem_env.simulation.protocol_table import NONE, ONE, WON, WORD, UserMachines
from macmem_env.simulation.rare_events import (
    ERROR,
    PROBE,
    UNDRAWN,
    Gaps,
    draw_gap,
    update_traffic_by_gaps,
)
from macmem_env.symbols import Array

Span = tuple[int, int]


class SimulatorState(NamedTuple):
    """What the simulator keeps of each network, beside its records."""

    states: Array  # (networks, users)
    fairness_counters: Array
    laws: Array
    until: Array
    unfinished: Array  # (networks, users): probes that were given up


class Scratch(NamedTuple):
    """What one thread works in."""

    main: UserMachines
    branch: UserMachines  # for probes
    spare: Batch  # the same, of one network
    radios: TuningSets


class RunArguments(NamedTuple):
    """The arguments of `Simulator.run`."""

    slots: int
    spacing: float
    patience: int


class _Own(NamedTuple):
    machines: UserMachines
    fairness: FairnessCounters
    gaps: Gaps
    radios: TuningSets


@kernel
def run(
    batch: Batch, troupe: SimulatorState, scratch: Scratch, stint: RunArguments, span: Span
) -> None:
    """Play the networks from the first of `span` up to the second."""
    for b in range(span[0], span[1]):
        net = network_at(batch, b)
        gaps = Gaps(troupe.laws, troupe.until[b])
        own = _Own(scratch.main, troupe.fairness_counters[b], gaps, scratch.radios)
        until = own.gaps.until
        left = stint.slots
        probing = stint.spacing > 0
        _copy(troupe.states[b], own.machines.states)
        for kind in range(PROBE):
            if until[kind] == UNDRAWN:
                draw_gap(net, own.gaps, kind)
        for u in range(len(net.users)):
            probing &= troupe.unfinished[b, u] == 0
        while probing:
            if until[PROBE] == UNDRAWN:
                until[PROBE] = 1 + int(2 * stint.spacing * uniform(net.state))
            if until[PROBE] > left:
                until[PROBE] -= left
                break
            _play(net, own, until[PROBE], np.int64(NEVER))
            left = left - until[PROBE]
            until[PROBE] = UNDRAWN
            probing = _probe(batch, net, own, scratch, troupe.unfinished[b], stint.patience)
        _play(net, own, left, np.int64(NEVER))
        sync_waits(net)
        _copy(own.machines.states, troupe.states[b])


@inline
def _probe(
    batch: Batch, net: NetworkRef, own: _Own, scratch: Scratch, unfinished: Array, patience: int
) -> bool:
    """Play a critical message in the spare network. False if it was given up."""
    spare = scratch.spare
    users = batch.users[net.id]
    arrival_times = net.arrival_times
    spare.networks[0] = net.state
    spare.variant_states[0] = net.variant_state
    _copy(own.machines.states, scratch.branch.states)
    if net.params.intermittent:  # otherwise only the critical user's record will change
        _copy(users, spare.users[0])
        _copy(arrival_times.reshape(-1), spare.arrival_times[0].reshape(-1))
        users = spare.users[0]
        arrival_times = spare.arrival_times[0]
    if len(net.static_channels):
        _copy(net.tunings, spare.tunings[0])
    branch = NetworkRef(
        net.id, net.params, net.user_params, net.length_cdf, net.delays, net.trace, net.static_channels,
        spare.networks[0], spare.variant_states[0], spare.channels[0], users, spare.tunings[0],
        arrival_times, net.listeners, net.channel_times,
    )  # fmt: skip
    start_message_at_random(branch, 1)
    if branch.state.n_critical > 0:
        struck = branch.state.critical_sum
        branched = _Own(scratch.branch, own.fairness, own.gaps, own.radios)
        _play(branch, branched, np.int64(NEVER), patience)
        user = branch.users[struck]
        kept = net.users[struck]
        kept.messages = user.messages
        kept.lost = user.lost
        kept.max_delay = user.max_delay
        kept.missed = user.missed
        kept.remaining = 0
        net.variant_state.delay_fourth_power = branch.variant_state.delay_fourth_power
        unfinished[struck] += branch.state.n_critical
    net.state.rng_state = branch.state.rng_state
    return branch.state.n_critical == 0


@kernel
def _play(net: NetworkRef, own: _Own, slots: Index, patience: Index) -> None:
    if net.params.plain:  # the same call, in which the compiler drops what a plain channel lacks
        _play_slots(net, own, slots, patience, True)
    else:
        _play_slots(net, own, slots, patience, False)


@inline
def _play_slots(net: NetworkRef, own: _Own, slots: int, patience: int, plain: bool) -> None:
    """Play `slots` slots or, given `patience`, the lone critical user's message."""
    network = net.state
    users = net.users
    probing = patience != NEVER
    undisturbed = (
        plain and not len(net.static_channels) and (probing or net.params.event_rates[0] == 0)
    )
    if len(net.static_channels):
        multichannel.gather(net, own.radios)
        multichannel.follow_tunings(net, own.machines, own.radios)
    protocol_table.wake(net, own.machines, plain)
    while slots > 0:
        _play_slot(net, own, WHOLE_SLOT & ~(EVENTS * probing), plain)
        slots -= 1
        if undisturbed and network.n_critical == probing and _holds_alone(net, own.machines):
            slots -= _play_run(net, own, slots)
        if probing and (not network.n_critical or users[network.critical_sum].delay >= patience):
            return


@inline
def _holds_alone(net: NetworkRef, machines: UserMachines) -> bool:
    """Whether the winner of the only channel alone is awake, and nobody else is critical."""
    network = net.state
    winner = net.channels[0].winner
    alone = winner != NOBODY and network.critical_sum == winner * network.n_critical
    for w in range(np.uint64(len(machines.extent))):
        alone &= machines.words[w].awake == protocol_table.among(winner, w)
    return alone


@inline
def _play_run(net: NetworkRef, own: _Own, most: int) -> int:
    """Play the slots that such a user goes on to win, with its state in a register. Most slots
    of a good protocol are of this kind. Returns their number."""
    network = net.state
    machines = own.machines
    steps = own.machines.steps
    user = np.uint64(net.channels[0].winner)
    critical = network.n_critical
    played = 0
    state = machines.states[user]
    rng_state = network.rng_state
    while played < most and network.n_critical == critical:
        if draw_at(rng_state + RNG_STEP) >= steps[state].threshold:
            break
        _play_slot(net, own, ACCOUNT, True)
        state = steps[state].next[WON]
        rng_state = rng_state + RNG_STEP
        played = played + 1
    network.rng_state = rng_state
    machines.words[user // WORD].awake *= protocol_table.enter(machines, user, state)
    return played


@inline
def _choose(net: NetworkRef, own: _Own, plain: bool) -> None:
    machines = own.machines
    rng_state = net.state.rng_state
    senders = 0
    last = NONE
    for w in range(np.uint64(len(machines.extent))):
        awake = machines.words[w].awake
        sending = NONE
        left = awake if plain else awake & machines.words[w].ready
        while left:
            bit = lowest_bit(left)
            left = left & (left - ONE)
            rng_state += RNG_STEP
            sending |= np.uint64(draw_at(rng_state) < machines.thresholds[w * WORD + bit]) << bit
        senders += count_bits(sending)
        machines.words[w].sending = sending
        last = w * WORD + lowest_bit(sending) if sending else last
    net.state.rng_state = rng_state
    if len(net.static_channels):
        multichannel.send_all(net, machines, own.radios)
    else:
        net.channels[0].senders = senders
        net.channels[0].decoded = last


@inline
def _capture(net: NetworkRef, own: _Own) -> None:
    for w in range(np.uint64(len(own.machines.extent))):
        left = own.machines.words[w].sending
        while left:
            offer_for_capture(net, np.int64(w * WORD + lowest_bit(left)))
            left &= left - ONE


@inline
def _hear(net: NetworkRef, own: _Own, plain: bool) -> None:
    words = own.machines.words
    until = own.gaps.until
    for w in range(np.uint64(len(own.machines.extent))):
        noisy, clear, won = multichannel.sounds(net, own.radios, w, plain)
        if not plain:
            if net.params.hidden:
                noisy, clear = multichannel.within_earshot(net, own.machines, own.radios, w)
            while until[ERROR] < min(np.int64((w + ONE) * WORD), len(net.users)):
                mistaken = ONE << (np.uint64(until[ERROR]) % WORD)  # it swaps idle and busy
                noisy = noisy ^ mistaken
                clear = clear | mistaken
                draw_gap(net, own.gaps, ERROR)
            noisy &= ~words[w].away
        protocol_table.move_on(own.machines, w, noisy, clear, won)
    if not plain:
        until[ERROR] -= len(net.users)


@inline
def _measure(net: NetworkRef, own: _Own, plain: bool) -> None:
    if net.state.n_critical == 0:
        if not plain and net.params.intermittent and net.state.clock == own.fairness.next_close:
            sync_waits(net)
        read_normal_slot(net, own.fairness)


@inline
def _update_traffic(net: NetworkRef, own: _Own) -> bool:
    return update_traffic_by_gaps(net, own.machines, own.gaps)


@inline
def _close(net: NetworkRef, own: _Own, changed: bool, plain: bool) -> None:
    if (
        len(net.static_channels) > 0 and multichannel.follow_tunings(net, own.machines, own.radios)
    ) or changed:
        protocol_table.wake(net, own.machines, plain)


@inline
def _copy(source: Array, target: Array) -> None:
    for i in range(min(len(source), len(target))):
        target[i] = source[i]


_play_slot = make_play_slot(
    EngineHooks(_choose, _hear, _measure, _close, _capture, _update_traffic)
)
