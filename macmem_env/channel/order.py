"""The order of a slot's steps. Every engine that draws slots plays them through `slot_of`."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from macmem_env.channel import rules, traffic
from macmem_env.channel.state import NOBODY, Net
from macmem_env.runtime.jit import inline

# The stages, as bits. A caller may play some now and the rest later.
TRANSMIT, LISTEN, ACCOUNT, ARRIVE, EVENTS = (1 << stage for stage in range(5))
PREPARE = ARRIVE | EVENTS
WHOLE_SLOT = TRANSMIT | LISTEN | ACCOUNT | PREPARE

Own = TypeVar("Own")


@inline
def _nobody(_net: Net, _own: object, _rank: int) -> int:
    return NOBODY


class Course(NamedTuple, Generic[Own]):
    """How an engine keeps its users, in a state of its `Own`. Each step is an `inline` function.
    A last bool is `plain`: a constant, by which the compiler drops what a plain channel lacks."""

    choose: Callable[[Net, Own, bool], tuple[int, int]]  # how many send; and who, if only one
    hear: Callable[[Net, Own, bool], None]  # give each user its observation
    measure: Callable[[Net, Own, int, bool], None]  # given how long a normal winner had waited
    close: Callable[[Net, Own, bool, bool], None]  # given whether a type or a presence changed
    sender: Callable[[Net, Own, int], int] = _nobody  # the one of a given rank, under capture
    come_and_go: Callable[[Net, Own], bool] = traffic.come_and_go


def slot_of(course: Course[Own]) -> Callable[[Net, Own, int, bool], None]:
    """An `inline` function that plays the given stages of one slot in one network."""
    choose, hear, measure, close, sender, come_and_go = course

    @inline
    def play_slot(net: Net, own: Own, stages: int, plain: bool) -> None:
        rule, network = net.rule, net.network
        critical = network.n_critical
        if stages & TRANSMIT:
            senders, decoded = choose(net, own, plain)
            alone = rules.gets_through(senders)
            rank = alone + NOBODY if plain else rules.decoded_rank(net, senders)
            if not plain and rule.capture > 0 and rank != NOBODY:
                decoded = sender(net, own, rank)
            network.senders, network.decoded = senders, NOBODY if rank == NOBODY else decoded
        if stages & LISTEN:
            network.winner = network.decoded if plain else rules.acknowledged(net)
            hear(net, own, plain)
        if stages & ACCOUNT:
            network.slot += 1
            measure(net, own, 0 if critical else rules.count_normal_slot(net), plain)
            if not plain and rule.queued:
                traffic.serve_queues(net)
            if critical:
                rules.count_critical_slot(net)
        left, moved = network.n_critical, False
        if stages & ARRIVE and not plain and rule.intermittent:
            moved = come_and_go(net, own)
        if stages & EVENTS:
            traffic.draw_events(net, plain)
        if stages & PREPARE:
            close(net, own, moved | (left != critical) | (left != network.n_critical), plain)

    return play_slot
