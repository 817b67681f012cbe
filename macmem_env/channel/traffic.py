"""Traffic: critical events, queues of normal packets, and users who come and go."""

from macmem_env.channel.rules import begin_message, draw_length, happens, never_in, uniform
from macmem_env.channel.state import NOBODY, NetworkRef, UserState, channel_count
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Index
from macmem_env.symbols import Array


@inline
def draw_events(net: NetworkRef, plain: bool) -> None:
    """Draw the critical events that begin in the next slot."""
    params = net.params
    network = net.state
    if plain or params.lone_events:
        if network.n_critical == 0 and happens(network, params.event_rates[0]):
            start_message_at_random(net, 1)
        return
    for level in range(params.priorities):
        rate = params.event_rates[level]
        if params.round_slots > 0:
            rate = 1.0 if network.slot == params.round_slots else 0.0
        room = room_at(net, level + 1) if rate > 0 else 0
        if room > 2 and params.alarm_size == 1 and never_in(network, rate, room):
            continue
        while room >= params.alarm_size:
            room -= params.alarm_size
            if happens(network, rate):
                for _ in range(params.alarm_size):
                    start_message_at_random(net, level + 1)


@inline
def room_at(net: NetworkRef, level: int) -> int:
    """How many more users may turn critical at a level."""
    taken = (
        net.variant_state.at_level[level - 1] if net.params.priorities > 1 else net.state.n_critical
    )
    return net.params.capacity - taken


@inline
def start_message_at_random(net: NetworkRef, level: int) -> None:
    """Give a critical message to a uniformly chosen user who can take one."""
    first = int(uniform(net.state) * len(net.users))
    chosen = first if can_turn_critical(net.users[first]) else NOBODY
    if chosen == NOBODY:
        candidates = 0
        for u in range(len(net.users)):
            if can_turn_critical(net.users[u]):
                candidates += 1
                chosen = u if uniform(net.state) * candidates < 1 else chosen
    if chosen != NOBODY:
        begin_message(net, chosen, draw_length(net), level)


@inline
def take_messages(net: NetworkRef, lengths: Array, levels: Array, level: int) -> None:
    """Begin the given messages of one level, or as many as there is room for, chosen at random."""
    wanted = 0
    for u in range(len(net.users)):
        wanted += lengths[u] > 0 and levels[u] == level and can_turn_critical(net.users[u])
    all_fit = wanted <= room_at(net, level)
    for u in range(len(net.users)):
        if lengths[u] > 0 and levels[u] == level and can_turn_critical(net.users[u]):
            if all_fit or uniform(net.state) * wanted < room_at(net, level):
                begin_message(net, u, lengths[u], level)
            wanted -= 1


@inline
def can_turn_critical(user: UserState) -> bool:
    return user.remaining == 0 and not user.away


@inline
def is_ready(net: NetworkRef, user: UserState) -> bool:
    return (not user.away) & ((not net.params.queued) | (user.queue > 0) | (user.remaining > 0))


@inline
def sync_wait(net: NetworkRef, user: UserState) -> None:
    """The wait of a user with nothing to send does not grow. This books the normal slots since
    the last call, and must come before that changes and before the wait is read."""
    network = net.state
    idle = (network.clock - user.synced_clock) * (
        user.away | (net.params.queued & (user.queue == 0))
    )
    user.synced_clock = network.clock
    user.unready += idle
    user.last_success += idle
    network.last_success_sum += idle


@inline
def sync_waits(net: NetworkRef) -> None:
    for u in range(len(net.users)):
        sync_wait(net, net.users[u])


@inline
def serve_queues(net: NetworkRef) -> None:
    """Take each delivered normal packet from its queue."""
    network = net.state
    variant_state = net.variant_state
    variant_state.slots += 1
    variant_state.backlog += variant_state.n_waiting
    for c in range(channel_count(net)):
        channel = net.channels[c]
        variant_state.attempts += channel.senders * (network.n_critical == 0)
        if channel.winner != NOBODY and net.users[channel.winner].remaining == 0:
            variant_state.delivered += 1
            _dequeue(net, net.users[channel.winner])


@inline
def update_traffic(net: NetworkRef, _own: object) -> bool:
    """Users leave or join, old packets expire, and new ones arrive. Returns whether that may
    have changed who is ready to send."""
    for u in range(len(net.users)):
        user = net.users[u]
        if happens(net.state, chance_to_switch(net, user)):
            switch_presence(net, user)
        if net.params.queued:
            expire(net, u)
            if not user.away:
                user.bursting = happens(net.state, net.user_params[u].arrival[user.bursting])
                enqueue(net, u, user.bursting)
    return True


@inline
def chance_to_switch(net: NetworkRef, user: UserState) -> float:
    """To leave, or to join. A critical user stays."""
    return (net.params.join_rate if user.away else net.params.leave_rate) * (user.remaining == 0)


@inline
def switch_presence(net: NetworkRef, user: UserState) -> None:
    sync_wait(net, user)
    user.away = not user.away


@inline
def expire(net: NetworkRef, u: Index) -> None:
    while 0 < net.params.packet_deadline < oldest_age(net, u):
        net.variant_state.expired += 1
        _dequeue(net, net.users[u])


@inline
def oldest_age(net: NetworkRef, u: Index) -> int:
    """The slots that its oldest packet will have waited after the next one; 0 without one."""
    user = net.users[u]
    return net.state.slot + 1 - net.arrival_times[u, user.head] if user.queue > 0 else 0


@inline
def enqueue(net: NetworkRef, u: Index, packets: int) -> None:
    params = net.params
    user = net.users[u]
    sync_wait(net, user)
    accepted = min(packets, params.queue_size - user.queue)
    if params.aged:
        for place in range(user.queue, user.queue + accepted):
            net.arrival_times[u, (user.head + place) % params.queue_size] = net.state.slot
    user.offered += packets
    user.dropped += packets - accepted
    user.queue += accepted
    net.variant_state.n_waiting += accepted


@inline
def _dequeue(net: NetworkRef, user: UserState) -> None:
    sync_wait(net, user)
    net.variant_state.n_waiting -= 1
    user.queue -= 1
    user.head = 0 if user.head + 1 == net.params.queue_size else user.head + 1
