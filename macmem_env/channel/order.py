"""The order of a slot's stages, which exists only here.

An engine that draws slots supplies `EngineHooks`, which say how it keeps its users, and gets its
function for a slot from `make_play_slot`.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from macmem_env.channel import accounting, hearing, rules, several_packets, timing, traffic, winners
from macmem_env.channel.primary_users import advance_primary_users
from macmem_env.channel.state import (
    NOBODY,
    NetworkRef,
    channel_count,
    has_graphs,
    has_several_packets,
    is_plain,
    is_timed,
)
from macmem_env.runtime.jit import inline

# The stages, as bits. A caller may play some now and the rest later.
BEGIN = 1  # primary users take their channels, and users with nothing to send fall silent
TRANSMIT = 2  # find whose packets get through
LISTEN = 4  # lose packets and ACKs, and give each user its feedback
ACCOUNT = 8  # add the slot to the tallies, and compute the reward
ARRIVE = 16  # users leave and join, and normal packets arrive
EVENTS = 32  # critical messages begin
PREPARE = ARRIVE | EVENTS  # all that draws the next slot's traffic
WHOLE_SLOT = BEGIN | TRANSMIT | LISTEN | ACCOUNT | PREPARE

EngineState = TypeVar("EngineState")


@inline
def _do_nothing(_net: NetworkRef, _engine_state: object) -> None:
    pass


class EngineHooks(NamedTuple, Generic[EngineState]):
    """The steps of a slot that depend on how an engine keeps its users.

    Each is an `inline` function of a network and the engine's own state.

    Attributes:
        transmit: Counts the senders on each channel, and notes one of them as decoded. Where
            there are graphs, it also fills in the set SENDERS.
        listen: Gives each user its feedback.
        account: Takes the engine's own measurements, such as the reward.
        prepare: Gets the users ready for the next slot. Its third argument says whether any
            user's traffic type or readiness to send may have changed.
        silence_unready: Silences the users who have nothing to send, unless `transmit` does.
        capture: Calls `rules.offer_for_capture` for each sender.
        update_traffic: Does the stage ARRIVE, and returns whether readiness may have changed.
    """

    transmit: Callable[[NetworkRef, EngineState], None]
    listen: Callable[[NetworkRef, EngineState], None]
    account: Callable[[NetworkRef, EngineState], None]
    prepare: Callable[[NetworkRef, EngineState, bool], None]
    silence_unready: Callable[[NetworkRef, EngineState], None] = _do_nothing
    capture: Callable[[NetworkRef, EngineState], None] = _do_nothing
    update_traffic: Callable[[NetworkRef, EngineState], bool] = traffic.update_traffic


def make_play_slot(
    hooks: EngineHooks[EngineState],
) -> Callable[..., None]:
    """Build an engine's `play_slot(net, engine_state, stages)`, an `inline` function that
    plays the given stages of one slot in one network."""
    transmit, listen, account, prepare, silence_unready, capture, update_traffic = hooks

    @inline
    def play_slot(net: NetworkRef, engine_state: EngineState, stages: int) -> None:
        params = net.params
        network = net.state
        n_critical_at_start = network.n_critical

        if stages & BEGIN and not is_plain(net):
            if params.has_primary_users:
                advance_primary_users(net)
            if params.intermittent:
                silence_unready(net, engine_state)

        if stages & TRANSMIT:
            transmit(net, engine_state)
            if has_several_packets(net):
                several_packets.decode(net)
            elif _decode(net) and not is_plain(net):
                capture(net, engine_state)

        if stages & LISTEN:
            if has_several_packets(net):
                several_packets.acknowledge(net)
            else:
                _acknowledge(net)
            if has_graphs(net):
                hearing.find_listeners(net)
            listen(net, engine_state)

        if stages & ACCOUNT:
            network.slot += 1
            if has_several_packets(net):
                winners.list_winners(net)
            if is_timed(net):
                timing.count_time(net)
            if not n_critical_at_start:
                accounting.count_normal_slot(net)
            account(net, engine_state)  # while finished messages still count as critical
            if not is_plain(net) and params.queued:
                traffic.serve_queues(net)
            if n_critical_at_start:
                accounting.count_critical_slot(net)

        n_still_critical = network.n_critical
        readiness_changed = False
        if stages & ARRIVE and not is_plain(net) and params.intermittent:
            readiness_changed = update_traffic(net, engine_state)
        if stages & EVENTS:
            traffic.draw_events(net)
        if stages & PREPARE:
            message_ended = n_still_critical != n_critical_at_start
            message_began = n_still_critical != network.n_critical
            prepare(net, engine_state, readiness_changed | message_ended | message_began)

    return play_slot


@inline
def _decode(net: NetworkRef) -> bool:
    """Clear `decoded` on each channel where no packet gets through.

    Returns whether a packet survived a collision, whose sender must then still be found.
    """
    captured = False
    for c in range(channel_count(net)):
        channel = net.channels[c]
        through = rules.gets_through(channel.senders)
        if not is_plain(net):
            channel.rank = rules.decoded_rank(net, channel.senders)
            channel.lost = rules.is_lost(net)
            through = channel.rank != NOBODY
            captured |= through & (channel.senders > 1)
        channel.decoded = channel.decoded if through else NOBODY
    return captured


@inline
def _acknowledge(net: NetworkRef) -> None:
    """Find each channel's winner: the user whose packet is decoded and acknowledged."""
    for c in range(channel_count(net)):
        channel = net.channels[c]
        if is_plain(net):
            channel.winner = channel.decoded
        else:
            if channel.lost | rules.is_taken(net, c):
                channel.decoded = NOBODY
            channel.winner = rules.acknowledged(net, channel.decoded)
