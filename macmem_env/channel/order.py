"""The order of a slot's steps. Every engine that draws slots plays them through `slot_of`."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from macmem_env.channel import primaries, rules, traffic
from macmem_env.channel.state import NOBODY, Net, n_bands
from macmem_env.runtime.jit import inline

# The stages, as bits. A caller may play some now and the rest later.
TRANSMIT, LISTEN, ACCOUNT, ARRIVE, EVENTS = (1 << stage for stage in range(5))
PREPARE = ARRIVE | EVENTS
WHOLE_SLOT = TRANSMIT | LISTEN | ACCOUNT | PREPARE

Own = TypeVar("Own")


@inline
def _nothing(_net: Net, _own: object) -> None:
    pass


class Course(NamedTuple, Generic[Own]):
    """How an engine keeps its users, in a state of its `Own`. Each step is an `inline` function.
    A last bool is `plain`: a constant, by which the compiler drops what a plain channel lacks."""

    choose: Callable[[Net, Own, bool], None]  # count each band's senders, and note one as decoded
    hear: Callable[[Net, Own, bool], None]  # give each user its observation
    measure: Callable[[Net, Own, bool], None]
    close: Callable[[Net, Own, bool, bool], None]  # given whether a type or a presence changed
    capture: Callable[[Net, Own], None] = _nothing  # `offer_for_capture` each sender
    come_and_go: Callable[[Net, Own], bool] = traffic.come_and_go


def slot_of(course: Course[Own]) -> Callable[[Net, Own, int, bool], None]:
    """An `inline` function that plays the given stages of one slot in one network."""
    choose, hear, measure, close, capture, come_and_go = course

    @inline
    def play_slot(net: Net, own: Own, stages: int, plain: bool) -> None:
        rule = net.rule
        network = net.network
        critical = network.n_critical
        if stages & TRANSMIT:
            if not plain and rule.occupied:
                primaries.move_on(net)
            choose(net, own, plain)
            captured = False
            for c in range(n_bands(net)):
                band = net.bands[c]
                through = rules.gets_through(band.senders)
                if not plain:
                    band.rank = rules.decoded_rank(net, band.senders)
                    through = band.rank != NOBODY
                    captured |= through & (band.senders > 1)
                band.decoded = band.decoded if through else NOBODY
            if captured:
                capture(net, own)
        if stages & LISTEN:
            for c in range(n_bands(net)):
                band = net.bands[c]
                if not plain and rules.is_taken(net, c):
                    band.decoded = NOBODY
                band.winner = band.decoded if plain else rules.acknowledged(net, band.decoded)
            hear(net, own, plain)
        if stages & ACCOUNT:
            network.slot += 1
            if not critical:
                rules.count_normal_slot(net, plain)
            measure(net, own, plain)
            if not plain and rule.queued:
                traffic.serve_queues(net)
            if critical:
                rules.count_critical_slot(net)
        left = network.n_critical
        moved = False
        if stages & ARRIVE and not plain and rule.intermittent:
            moved = come_and_go(net, own)
        if stages & EVENTS:
            traffic.draw_events(net, plain)
        if stages & PREPARE:
            close(net, own, moved | (left != critical) | (left != network.n_critical), plain)

    return play_slot
