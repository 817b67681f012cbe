"""Traffic: critical events, queues of normal packets, and users who come and go."""

from macmem_env.channel.rules import begin_message, draw_length, happens, never_in, uniform
from macmem_env.channel.state import NOBODY, Net, User, n_bands
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Index
from macmem_env.symbols import Array


@inline
def draw_events(net: Net, plain: bool) -> None:
    """Draw the critical events that begin in the next slot."""
    rule = net.rule
    network = net.network
    if plain or rule.lone_events:
        if network.n_critical == 0 and happens(network, rule.event_rates[0]):
            strike(net, 1)
        return
    for level in range(rule.priorities):
        rate = rule.event_rates[level]
        if rule.round_slots > 0:
            rate = 1.0 if network.slot == rule.round_slots else 0.0
        room = room_at(net, level + 1) if rate > 0 else 0
        if room > 2 and rule.alarm_size == 1 and never_in(network, rate, room):
            continue
        while room >= rule.alarm_size:
            room -= rule.alarm_size
            if happens(network, rate):
                for _ in range(rule.alarm_size):
                    strike(net, level + 1)


@inline
def room_at(net: Net, level: int) -> int:
    """How many more users may turn critical at a level."""
    taken = net.ledger.at_level[level - 1] if net.rule.priorities > 1 else net.network.n_critical
    return net.rule.capacity - taken


@inline
def strike(net: Net, level: int) -> None:
    """Give a critical message to a uniformly chosen user who can take one."""
    first = int(uniform(net.network) * len(net.users))
    chosen = first if can_turn_critical(net.users[first]) else NOBODY
    if chosen == NOBODY:
        candidates = 0
        for u in range(len(net.users)):
            if can_turn_critical(net.users[u]):
                candidates += 1
                chosen = u if uniform(net.network) * candidates < 1 else chosen
    if chosen != NOBODY:
        begin_message(net, chosen, draw_length(net), level)


@inline
def take_messages(net: Net, lengths: Array, levels: Array, level: int) -> None:
    """Begin the given messages of one level, or as many as there is room for, chosen at random."""
    wanted = 0
    for u in range(len(net.users)):
        wanted += lengths[u] > 0 and levels[u] == level and can_turn_critical(net.users[u])
    all_fit = wanted <= room_at(net, level)
    for u in range(len(net.users)):
        if lengths[u] > 0 and levels[u] == level and can_turn_critical(net.users[u]):
            if all_fit or uniform(net.network) * wanted < room_at(net, level):
                begin_message(net, u, lengths[u], level)
            wanted -= 1


@inline
def can_turn_critical(user: User) -> bool:
    return user.remaining == 0 and not user.away


@inline
def is_ready(net: Net, user: User) -> bool:
    return (not user.away) & ((not net.rule.queued) | (user.queue > 0) | (user.remaining > 0))


@inline
def settle(net: Net, user: User) -> None:
    """The wait of a user with nothing to send does not grow. This books the normal slots since
    the last call, and must come before that changes and before the wait is read."""
    network = net.network
    idle = (network.clock - user.settled) * (user.away | (net.rule.queued & (user.queue == 0)))
    user.settled = network.clock
    user.unready += idle
    user.since += idle
    network.since_total += idle


@inline
def settle_all(net: Net) -> None:
    for u in range(len(net.users)):
        settle(net, net.users[u])


@inline
def serve_queues(net: Net) -> None:
    """Take each delivered normal packet from its queue."""
    network = net.network
    ledger = net.ledger
    ledger.slots += 1
    ledger.backlog += ledger.n_waiting
    for c in range(n_bands(net)):
        band = net.bands[c]
        ledger.attempts += band.senders * (network.n_critical == 0)
        if band.winner != NOBODY and net.users[band.winner].remaining == 0:
            ledger.delivered += 1
            _dequeue(net, net.users[band.winner])


@inline
def come_and_go(net: Net, _own: object) -> bool:
    """Users leave or join, old packets expire, and new ones arrive. Returns whether that may
    have changed who is ready to send."""
    for u in range(len(net.users)):
        user = net.users[u]
        if happens(net.network, chance_to_switch(net, user)):
            switch_presence(net, user)
        if net.rule.queued:
            expire(net, u)
            if not user.away:
                user.bursting = happens(net.network, net.traits[u].arrival[user.bursting])
                enqueue(net, u, user.bursting)
    return True


@inline
def chance_to_switch(net: Net, user: User) -> float:
    """To leave, or to join. A critical user stays."""
    return (net.rule.join_rate if user.away else net.rule.leave_rate) * (user.remaining == 0)


@inline
def switch_presence(net: Net, user: User) -> None:
    settle(net, user)
    user.away = not user.away


@inline
def expire(net: Net, u: Index) -> None:
    while 0 < net.rule.packet_deadline < oldest_age(net, u):
        net.ledger.expired += 1
        _dequeue(net, net.users[u])


@inline
def oldest_age(net: Net, u: Index) -> int:
    """The slots that its oldest packet will have waited after the next one; 0 without one."""
    user = net.users[u]
    return net.network.slot + 1 - net.births[u, user.head] if user.queue > 0 else 0


@inline
def enqueue(net: Net, u: Index, packets: int) -> None:
    rule = net.rule
    user = net.users[u]
    settle(net, user)
    accepted = min(packets, rule.queue_size - user.queue)
    if rule.aged:
        for place in range(user.queue, user.queue + accepted):
            net.births[u, (user.head + place) % rule.queue_size] = net.network.slot
    user.offered += packets
    user.dropped += packets - accepted
    user.queue += accepted
    net.ledger.n_waiting += accepted


@inline
def _dequeue(net: Net, user: User) -> None:
    settle(net, user)
    net.ledger.n_waiting -= 1
    user.queue -= 1
    user.head = 0 if user.head + 1 == net.rule.queue_size else user.head + 1
