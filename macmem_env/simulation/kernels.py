"""The loops of the compiled simulator. They skip users who are not awake, and draw the gaps
between rare events."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.order import ACCOUNT, EVENTS, WHOLE_SLOT, Course, slot_of
from macmem_env.channel.rules import STREAM_STEP, draw_at, offer_for_capture, uniform
from macmem_env.channel.state import NOBODY, Batch, Net, net_of
from macmem_env.channel.traffic import settle_all, strike
from macmem_env.runtime.jit import count_bits, first_of, inline, kernel
from macmem_env.runtime.records import Index
from macmem_env.simulation import program, radios
from macmem_env.simulation.gauges import NEVER, Gauge, read_normal_slot
from macmem_env.simulation.program import NONE, ONE, WON, WORD, Cast
from macmem_env.simulation.radios import Radios
from macmem_env.simulation.rare import ERROR, PROBE, UNDRAWN, Gaps, come_and_go_by_gaps, draw_gap
from macmem_env.symbols import Array

Span = tuple[int, int]


class Troupe(NamedTuple):
    """What the simulator keeps of each network, beside its records."""

    states: Array  # (networks, users)
    gauges: Array
    laws: Array
    until: Array
    unfinished: Array  # (networks, users): probes that were given up


class Scratch(NamedTuple):
    """What one thread works in."""

    main: Cast
    branch: Cast  # for probes
    spare: Batch  # the same, of one network
    radios: Radios


class Stint(NamedTuple):
    """The arguments of `Simulator.run`."""

    slots: int
    spacing: float
    patience: int


class _Own(NamedTuple):
    cast: Cast
    gauge: Gauge
    gaps: Gaps
    radios: Radios


@kernel
def run(batch: Batch, troupe: Troupe, scratch: Scratch, stint: Stint, span: Span) -> None:
    """Play the networks from the first of `span` up to the second."""
    for b in range(span[0], span[1]):
        net = net_of(batch, b)
        gaps = Gaps(troupe.laws, troupe.until[b])
        own = _Own(scratch.main, troupe.gauges[b], gaps, scratch.radios)
        until = own.gaps.until
        left = stint.slots
        probing = stint.spacing > 0
        _copy(troupe.states[b], own.cast.states)
        for kind in range(PROBE):
            if until[kind] == UNDRAWN:
                draw_gap(net, own.gaps, kind)
        for u in range(len(net.users)):
            probing &= troupe.unfinished[b, u] == 0
        while probing:
            if until[PROBE] == UNDRAWN:
                until[PROBE] = 1 + int(2 * stint.spacing * uniform(net.network))
            if until[PROBE] > left:
                until[PROBE] -= left
                break
            _play(net, own, until[PROBE], np.int64(NEVER))
            left = left - until[PROBE]
            until[PROBE] = UNDRAWN
            probing = _probe(batch, net, own, scratch, troupe.unfinished[b], stint.patience)
        _play(net, own, left, np.int64(NEVER))
        settle_all(net)
        _copy(own.cast.states, troupe.states[b])


@inline
def _probe(
    batch: Batch, net: Net, own: _Own, scratch: Scratch, unfinished: Array, patience: int
) -> bool:
    """Play a critical message in the spare network. False if it was given up."""
    spare = scratch.spare
    users = batch.users[net.b]
    births = net.births
    spare.networks[0] = net.network
    spare.ledgers[0] = net.ledger
    _copy(own.cast.states, scratch.branch.states)
    if net.rule.intermittent:  # otherwise only the critical user's record will change
        _copy(users, spare.users[0])
        _copy(births.reshape(-1), spare.births[0].reshape(-1))
        users = spare.users[0]
        births = spare.births[0]
    if len(net.several):
        _copy(net.tunings, spare.tunings[0])
    branch = Net(
        net.b, net.rule, net.traits, net.lengths, net.delays, net.trace, net.several,
        spare.networks[0], spare.ledgers[0], spare.bands[0], users, spare.tunings[0],
        births, net.earshots, net.times,
    )  # fmt: skip
    strike(branch, 1)
    if branch.network.n_critical > 0:
        struck = branch.network.critical_sum
        branched = _Own(scratch.branch, own.gauge, own.gaps, own.radios)
        _play(branch, branched, np.int64(NEVER), patience)
        user = branch.users[struck]
        kept = net.users[struck]
        kept.messages = user.messages
        kept.lost = user.lost
        kept.worst = user.worst
        kept.missed = user.missed
        kept.remaining = 0
        net.ledger.lost_fourth = branch.ledger.lost_fourth
        unfinished[struck] += branch.network.n_critical
    net.network.stream = branch.network.stream
    return branch.network.n_critical == 0


@kernel
def _play(net: Net, own: _Own, slots: Index, patience: Index) -> None:
    if net.rule.plain:  # the same call, in which the compiler drops what a plain channel lacks
        _play_slots(net, own, slots, patience, True)
    else:
        _play_slots(net, own, slots, patience, False)


@inline
def _play_slots(net: Net, own: _Own, slots: int, patience: int, plain: bool) -> None:
    """Play `slots` slots or, given `patience`, the lone critical user's message."""
    network = net.network
    users = net.users
    probing = patience != NEVER
    undisturbed = plain and not len(net.several) and (probing or net.rule.event_rates[0] == 0)
    if len(net.several):
        radios.gather(net, own.radios)
        radios.follow_tunings(net, own.cast, own.radios)
    program.wake(net, own.cast, plain)
    while slots > 0:
        _play_slot(net, own, WHOLE_SLOT & ~(EVENTS * probing), plain)
        slots -= 1
        if undisturbed and network.n_critical == probing and _holds_alone(net, own.cast):
            slots -= _play_run(net, own, slots)
        if probing and (not network.n_critical or users[network.critical_sum].delay >= patience):
            return


@inline
def _holds_alone(net: Net, cast: Cast) -> bool:
    """Whether the winner of the only channel alone is awake, and nobody else is critical."""
    network = net.network
    winner = net.bands[0].winner
    alone = winner != NOBODY and network.critical_sum == winner * network.n_critical
    for w in range(np.uint64(len(cast.extent))):
        alone &= cast.words[w].awake == program.among(winner, w)
    return alone


@inline
def _play_run(net: Net, own: _Own, most: int) -> int:
    """Play the slots that such a user goes on to win, with its state in a register. Most slots
    of a good protocol are of this kind. Returns their number."""
    network = net.network
    cast = own.cast
    steps = own.cast.steps
    user = np.uint64(net.bands[0].winner)
    critical = network.n_critical
    played = 0
    state = cast.states[user]
    stream = network.stream
    while played < most and network.n_critical == critical:
        if draw_at(stream + STREAM_STEP) >= steps[state].threshold:
            break
        _play_slot(net, own, ACCOUNT, True)
        state = steps[state].next[WON]
        stream = stream + STREAM_STEP
        played = played + 1
    network.stream = stream
    cast.words[user // WORD].awake *= program.enter(cast, user, state)
    return played


@inline
def _choose(net: Net, own: _Own, plain: bool) -> None:
    cast = own.cast
    stream = net.network.stream
    senders = 0
    last = NONE
    for w in range(np.uint64(len(cast.extent))):
        awake = cast.words[w].awake
        sending = NONE
        place = stream
        left = awake if plain else awake & cast.words[w].ready
        while left:
            bit = first_of(left)
            left = left & (left - ONE)
            if not plain:  # each user who is awake has a place in the stream, ready or not
                place = stream + np.uint64(count_bits(awake & (ONE << bit) - ONE)) * STREAM_STEP
            place += STREAM_STEP
            sending |= np.uint64(draw_at(place) < cast.thresholds[w * WORD + bit]) << bit
        stream += np.uint64(count_bits(awake)) * STREAM_STEP
        senders += count_bits(sending)
        cast.words[w].sending = sending
        last = w * WORD + first_of(sending) if sending else last
    net.network.stream = stream
    if len(net.several):
        radios.send_all(net, cast, own.radios)
    else:
        net.bands[0].senders = senders
        net.bands[0].decoded = last


@inline
def _capture(net: Net, own: _Own) -> None:
    for w in range(np.uint64(len(own.cast.extent))):
        left = own.cast.words[w].sending
        while left:
            offer_for_capture(net, np.int64(w * WORD + first_of(left)))
            left &= left - ONE


@inline
def _hear(net: Net, own: _Own, plain: bool) -> None:
    words = own.cast.words
    until = own.gaps.until
    for w in range(np.uint64(len(own.cast.extent))):
        noisy, clear, won = radios.sounds(net, own.radios, w, plain)
        if not plain:
            if net.rule.hidden:
                noisy, clear = radios.within_earshot(net, own.cast, own.radios, w)
            while until[ERROR] < min(np.int64((w + ONE) * WORD), len(net.users)):
                mistaken = ONE << (np.uint64(until[ERROR]) % WORD)  # it swaps idle and busy
                noisy = noisy ^ mistaken
                clear = clear | mistaken
                draw_gap(net, own.gaps, ERROR)
            noisy &= ~words[w].away
        program.move_on(own.cast, w, noisy, clear, won)
    if not plain:
        until[ERROR] -= len(net.users)


@inline
def _measure(net: Net, own: _Own, plain: bool) -> None:
    if net.network.n_critical == 0:
        if not plain and net.rule.intermittent and net.network.clock == own.gauge.next_close:
            settle_all(net)
        read_normal_slot(net, own.gauge)


@inline
def _come_and_go(net: Net, own: _Own) -> bool:
    return come_and_go_by_gaps(net, own.cast, own.gaps)


@inline
def _close(net: Net, own: _Own, changed: bool, plain: bool) -> None:
    if (len(net.several) > 0 and radios.follow_tunings(net, own.cast, own.radios)) or changed:
        program.wake(net, own.cast, plain)


@inline
def _copy(source: Array, target: Array) -> None:
    for i in range(min(len(source), len(target))):
        target[i] = source[i]


_play_slot = slot_of(Course(_choose, _hear, _measure, _close, _capture, _come_and_go))
