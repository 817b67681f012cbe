"""The order of a slot's steps. Every engine that draws slots plays them through `make_play_slot`."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from macmem_env.channel import primary_users, rules, traffic
from macmem_env.channel.state import NOBODY, NetworkRef, channel_count
from macmem_env.runtime.jit import inline

# The stages, as bits. A caller may play some now and the rest later.
TRANSMIT, LISTEN, ACCOUNT, ARRIVE, EVENTS = (1 << stage for stage in range(5))
PREPARE = ARRIVE | EVENTS
WHOLE_SLOT = TRANSMIT | LISTEN | ACCOUNT | PREPARE

Own = TypeVar("Own")


@inline
def _nothing(_net: NetworkRef, _own: object) -> None:
    pass


class EngineHooks(NamedTuple, Generic[Own]):
    """How an engine keeps its users, in a state of its `Own`. Each step is an `inline` function.
    A last bool is `plain`: a constant, by which the compiler drops what a plain channel lacks."""

    choose: Callable[
        [NetworkRef, Own, bool], None
    ]  # count each band's senders, and note one as decoded
    hear: Callable[[NetworkRef, Own, bool], None]  # give each user its observation
    measure: Callable[[NetworkRef, Own, bool], None]
    close: Callable[
        [NetworkRef, Own, bool, bool], None
    ]  # given whether a type or a presence changed
    capture: Callable[[NetworkRef, Own], None] = _nothing  # `offer_for_capture` each sender
    update_traffic: Callable[[NetworkRef, Own], bool] = traffic.update_traffic


def make_play_slot(course: EngineHooks[Own]) -> Callable[[NetworkRef, Own, int, bool], None]:
    """An `inline` function that plays the given stages of one slot in one network."""
    choose, hear, measure, close, capture, update_traffic = course

    @inline
    def play_slot(net: NetworkRef, own: Own, stages: int, plain: bool) -> None:
        params = net.params
        network = net.state
        critical = network.n_critical
        if stages & TRANSMIT:
            if not plain and params.occupied:
                primary_users.move_on(net)
            choose(net, own, plain)
            captured = False
            for c in range(channel_count(net)):
                channel = net.channels[c]
                through = rules.gets_through(channel.senders)
                if not plain:
                    channel.rank = rules.decoded_rank(net, channel.senders)
                    through = channel.rank != NOBODY
                    captured |= through & (channel.senders > 1)
                channel.decoded = channel.decoded if through else NOBODY
            if captured:
                capture(net, own)
        if stages & LISTEN:
            for c in range(channel_count(net)):
                channel = net.channels[c]
                if not plain and rules.is_taken(net, c):
                    channel.decoded = NOBODY
                channel.winner = (
                    channel.decoded if plain else rules.acknowledged(net, channel.decoded)
                )
            hear(net, own, plain)
        if stages & ACCOUNT:
            network.slot += 1
            if not critical:
                rules.count_normal_slot(net, plain)
            measure(net, own, plain)
            if not plain and params.queued:
                traffic.serve_queues(net)
            if critical:
                rules.count_critical_slot(net)
        left = network.n_critical
        moved = False
        if stages & ARRIVE and not plain and params.intermittent:
            moved = update_traffic(net, own)
        if stages & EVENTS:
            traffic.draw_events(net, plain)
        if stages & PREPARE:
            close(net, own, moved | (left != critical) | (left != network.n_critical), plain)

    return play_slot
