"""The loops of the compiled simulator: many slots of one network, and the probes between them.

A slot is played by `channel.order`, as in every engine. The hooks at the end of this file tell it
how users act and observe: they move through a `ProtocolTable`, and sleepers are skipped.
"""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.bit_sets import EMPTY, ONE, WORD_BITS, bit_if, without_lowest
from macmem_env.channel.order import EVENTS, WHOLE_SLOT, EngineHooks, make_play_slot
from macmem_env.channel.rng import RNG_STEP, draw_at, uniform
from macmem_env.channel.rules import offer_for_capture
from macmem_env.channel.state import (
    Batch,
    NetworkRef,
    has_graphs,
    is_multichannel,
    is_timed,
    network_at,
    only_critical_user,
)
from macmem_env.channel.traffic import start_message_at_random, sync_waits
from macmem_env.runtime.jit import count_bits, inline, keep_apart, kernel, lowest_bit, subroutine
from macmem_env.runtime.records import Index
from macmem_env.runtime.references import by_reference
from macmem_env.simulation import multichannel
from macmem_env.simulation.fairness import NEVER, FairnessCounters, count_fairness
from macmem_env.simulation.multichannel import TuningSets
from macmem_env.simulation.protocol_table import (
    UserMachines,
    advance_users,
    n_words_of,
    refresh_users,
)
from macmem_env.simulation.rare_events import (
    N_EVENT_KINDS,
    SENSING_ERROR,
    UNDRAWN,
    RareEvents,
    draw_next_trial,
    update_traffic_by_gaps,
)
from macmem_env.symbols import Array

_NO_LIMIT = np.int64(NEVER)  # not a Python int, for which numba would compile `_play` once more
_WITHOUT_NEW_MESSAGES = WHOLE_SLOT & ~EVENTS


class SimulatorState(NamedTuple):
    """What the simulator keeps from one call to the next, beside its `Batch`."""

    user_states: Array  # (networks, users): rows of the `ProtocolTable`
    fairness_counters: Array  # (networks,)
    gaps: Array  # (kinds of rare event,), as in `RareEvents`
    next_trials: Array  # (networks, kinds of rare event)
    slots_to_probe: Array  # (networks,): until the next one, or UNDRAWN
    unfinished: Array  # (networks, users): probes that were given up


class Workspace(NamedTuple):
    """The memory in which one thread plays a network, since kernels allocate none."""

    machines: UserMachines
    tuning_sets: TuningSets
    probe_machines: UserMachines
    probe_batch: Batch  # of one network


class RunArguments(NamedTuple):
    """The arguments of `Simulator.run`."""

    slots: int
    spacing: float
    patience: int


class _SlotContext(NamedTuple):
    """What the hooks need of the network that is being played, beside its `NetworkRef`."""

    machines: UserMachines
    fairness: FairnessCounters
    rare_events: RareEvents
    tuning_sets: TuningSets


@kernel
def run_networks(
    batch: Batch,
    state: SimulatorState,
    workspace: Workspace,
    arguments: RunArguments,
    span: tuple[int, int],
) -> None:
    """`Simulator.run` for the networks in `range(*span)`, one after another."""
    batch = by_reference(batch)
    workspace = by_reference(workspace)
    for b in range(span[0], span[1]):
        net = network_at(batch, b)
        events = RareEvents(state.gaps, state.next_trials[b])
        context = by_reference(
            _SlotContext(
                workspace.machines, state.fairness_counters[b], events, workspace.tuning_sets
            )
        )
        _copy(state.user_states[b], workspace.machines.states)
        for kind in range(N_EVENT_KINDS):
            if events.next_trials[kind] == UNDRAWN:
                draw_next_trial(net, events, kind)

        # Once a probe was given up, the delay is censored and further probes would tell nothing.
        slots_left = arguments.slots
        while arguments.spacing > 0 and not _any(state.unfinished[b]):
            if state.slots_to_probe[b] == UNDRAWN:
                # The gap is random, so that probes keep no step with a periodic protocol.
                gap = 2 * arguments.spacing * uniform(net.state)  # with a mean of `spacing`
                state.slots_to_probe[b] = 1 + int(gap)
            if state.slots_to_probe[b] > slots_left:
                state.slots_to_probe[b] -= slots_left
                break

            _play(net, context, state.slots_to_probe[b], _NO_LIMIT)
            slots_left -= state.slots_to_probe[b]
            state.slots_to_probe[b] = UNDRAWN
            _probe(batch, net, context, workspace, state.unfinished[b], arguments.patience)

        _play(net, context, slots_left, _NO_LIMIT)
        sync_waits(net)
        _copy(workspace.machines.states, state.user_states[b])


@inline
def _probe(
    batch: Batch,
    net: NetworkRef,
    context: _SlotContext,
    workspace: Workspace,
    unfinished: Array,
    patience: int,
) -> None:
    """Play a critical message in a copy of the network, and keep only the tallies of its delay."""
    if is_timed(net) and net.params.intermittent:
        sync_waits(net)  # or the copy would, in the `user_times` that it shares

    spare = by_reference(workspace.probe_batch)
    spare.networks[0] = net.state
    spare.variant_states[0] = net.variant_state
    _copy(context.machines.states, workspace.probe_machines.states)
    if is_multichannel(net):
        _copy(net.tunings, spare.tunings[0])

    # A critical phase changes only the critical user's record, so the copy can share the users'
    # records. That does not hold if they have queues, or come and go.
    users = batch.users[net.id]
    arrival_times = net.arrival_times
    if net.params.intermittent:
        _copy(users, spare.users[0])
        _copy(arrival_times.reshape(-1), spare.arrival_times[0].reshape(-1))
        users = spare.users[0]
        arrival_times = spare.arrival_times[0]

    branch_fields = NetworkRef(
        id=net.id,
        params=net.params,
        user_params=net.user_params,
        graphs=net.graphs,
        graphs_by_byte=net.graphs_by_byte,
        length_cdf=net.length_cdf,
        delays=net.delays,
        trace=net.trace,
        kind=net.kind,
        state=spare.networks[0],
        variant_state=spare.variant_states[0],
        channels=spare.channels[0],
        users=users,
        tunings=spare.tunings[0],
        arrival_times=arrival_times,
        user_sets=spare.user_sets[0],
        winners=spare.winners[0],
        channel_times=net.channel_times,
        user_times=net.user_times,  # no normal time passes in a probe
    )
    branch = by_reference(branch_fields)
    start_message_at_random(branch, level=1)

    if branch.state.n_critical > 0:  # unless all users are away
        critical_user = only_critical_user(branch.state)
        branch_context = by_reference(
            _SlotContext(
                workspace.probe_machines, context.fairness, context.rare_events, context.tuning_sets
            )
        )
        _play(branch, branch_context, _NO_LIMIT, patience)
        _take_critical_tallies(net, branch, critical_user)
        unfinished[critical_user] += branch.state.n_critical
    net.state.rng_state = branch.state.rng_state  # so that no random number is used twice


@inline
def _take_critical_tallies(net: NetworkRef, branch: NetworkRef, critical_user: Index) -> None:
    user = net.users[critical_user]
    probed = branch.users[critical_user]
    user.messages = probed.messages
    user.lost_slots = probed.lost_slots
    user.max_delay = probed.max_delay
    user.missed = probed.missed
    user.remaining = 0  # a probe that was given up leaves its message in a shared record

    tallies = net.variant_state
    tallies.delay_fourth_power = branch.variant_state.delay_fourth_power
    tallies.message_weight = branch.variant_state.message_weight
    tallies.lost_time = branch.variant_state.lost_time
    tallies.lost_time_fourth_power = branch.variant_state.lost_time_fourth_power


@subroutine
def _play(net: NetworkRef, context: _SlotContext, slots: Index, patience: Index) -> None:
    """Play `slots` slots or, in a probe, a message of up to `patience` lost slots.

    One of the two is `_NO_LIMIT`.
    """
    keep_apart()
    # Only copies of its own can stay in registers, since any store might change the originals.
    _play_slots(by_reference(net), by_reference(context), slots, patience)


@inline
def _play_slots(net: NetworkRef, context: _SlotContext, slots: Index, patience: Index) -> None:
    probing = patience != _NO_LIMIT
    stages = _WITHOUT_NEW_MESSAGES if probing else WHOLE_SLOT

    if is_multichannel(net):
        multichannel.fill_tuning_sets(net, context.tuning_sets)
        multichannel.show_tunings(net, context.machines, context.tuning_sets)
    refresh_users(net, context.machines)

    for _ in range(slots):
        _play_slot(net, context, stages)
        if probing and _probe_is_over(net, patience):
            return


@inline
def _probe_is_over(net: NetworkRef, patience: int) -> bool:
    network = net.state
    return network.n_critical == 0 or net.users[only_critical_user(network)].delay >= patience


@inline
def _copy(source: Array, target: Array) -> None:
    """`target[:] = source`, which in numba may allocate."""
    for i in range(len(source)):
        target[i] = source[i]


@inline
def _any(values: Array) -> bool:
    for i in range(len(values)):  # noqa: SIM110 (numba has no generator expressions)
        if values[i]:
            return True
    return False


# The hooks of a slot, in the order in which they are called.


@inline
def _transmit(net: NetworkRef, context: _SlotContext) -> None:
    """Draw the action of each user who is awake and ready, and put the packets on the channels."""
    machines = context.machines
    rng_state = net.state.rng_state  # kept in a register during the loop
    n_senders = 0
    any_sender = EMPTY

    for w in range(n_words_of(machines)):
        sets = machines.sets[w]
        first_user = w * WORD_BITS
        sending = EMPTY

        pending = sets.awake & sets.ready
        while pending:
            bit = lowest_bit(pending)
            pending = without_lowest(pending)
            rng_state += RNG_STEP
            sending |= bit_if(draw_at(rng_state) < machines.thresholds[first_user + bit], bit)

        sets.sending = sending
        n_senders += count_bits(sending)
        any_sender = first_user + lowest_bit(sending) if sending else any_sender
    net.state.rng_state = rng_state

    if is_multichannel(net):
        multichannel.send_on_channels(net, machines, context.tuning_sets)
    else:
        net.channels[0].senders = n_senders
        net.channels[0].decoded = any_sender
    if has_graphs(net):
        multichannel.mark_senders(net, machines, context.tuning_sets)


@inline
def _capture(net: NetworkRef, context: _SlotContext) -> None:
    """Offer each sender in turn as the one that the receiver captures."""
    for w in range(n_words_of(context.machines)):
        pending = context.machines.sets[w].sending
        while pending:
            offer_for_capture(net, np.int64(w * WORD_BITS + lowest_bit(pending)))
            pending = without_lowest(pending)


@inline
def _listen(net: NetworkRef, context: _SlotContext) -> None:
    """Give each user its feedback, which moves it to its next state."""
    machines = context.machines
    tuning_sets = context.tuning_sets
    for w in range(n_words_of(machines)):
        # This serves a single channel too.
        hear_activity, hear_packet, winners = multichannel.who_hears(net, tuning_sets, w)
        mistaken = _sensing_errors(net, context.rare_events, w)  # they swap idle and busy
        hear_activity = (hear_activity ^ mistaken) & ~machines.sets[w].away
        hear_packet |= mistaken
        advance_users(machines, w, hear_activity, hear_packet, winners)

    context.rare_events.next_trials[SENSING_ERROR] -= len(net.users)


@inline
def _sensing_errors(net: NetworkRef, events: RareEvents, w: Index) -> Index:
    """The users of word `w` who mishear this slot."""
    end_of_word = min(np.int64((w + ONE) * WORD_BITS), len(net.users))
    mistaken = EMPTY
    while events.next_trials[SENSING_ERROR] < end_of_word:
        user = np.uint64(events.next_trials[SENSING_ERROR])
        mistaken |= ONE << (user % WORD_BITS)
        draw_next_trial(net, events, SENSING_ERROR)
    return mistaken


@inline
def _account(net: NetworkRef, context: _SlotContext) -> None:
    """Count a normal slot for the metrics of fairness."""
    if net.state.n_critical == 0:
        window_ends = net.state.clock == context.fairness.next_window_end
        if net.params.intermittent and window_ends:
            sync_waits(net)  # since the users' waits are about to be read
        count_fairness(net, context.fairness)


@inline
def _update_traffic(net: NetworkRef, context: _SlotContext) -> bool:
    return update_traffic_by_gaps(net, context.machines, context.rare_events)


@inline
def _prepare(net: NetworkRef, context: _SlotContext, changed: bool) -> None:
    """Prepare the users for the next slot. `changed`: whether a type or readiness may be new."""
    if is_multichannel(net):
        changed |= multichannel.show_tunings(net, context.machines, context.tuning_sets)
    if changed:
        refresh_users(net, context.machines)


_play_slot = make_play_slot(
    EngineHooks(
        transmit=_transmit,
        capture=_capture,
        listen=_listen,
        account=_account,
        update_traffic=_update_traffic,
        prepare=_prepare,
    )
)
