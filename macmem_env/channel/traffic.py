"""Traffic: critical events, queues of normal packets, and users who come and go."""

from macmem_env.channel.rules import begin_message, draw_length, happens, uniform
from macmem_env.channel.state import NOBODY, Record
from macmem_env.jit import inline, kernel
from macmem_env.symbols import TYPE_COLUMN, Array


@kernel
def strike(
    rules: Array, networks: Array, users: Array, rows: Array, lengths: Array, chosen: Array
) -> None:
    """Start a critical event in each chosen network."""
    for b in range(len(networks)):
        if chosen[b]:
            _strike(rules[0], networks[b], users[b], rows[b], lengths)


@kernel
def admit(
    rules: Array, networks: Array, users: Array, rows: Array, messages: Array, packets: Array
) -> None:
    """Take in given traffic: critical message lengths and normal packets, both (B, N)."""
    for b in range(len(networks)):
        for u in range(users.shape[1]):
            user = users[b, u]
            if messages[b, u] > 0 and _can_turn_critical(user):
                begin_message(networks[b], users[b], u, messages[b, u])
                rows[b, u, TYPE_COLUMN] = 1
            if not user.away:
                _enqueue(rules[0], user, packets[b, u])


@inline
def draw_traffic(
    rule: Record, network: Record, users: Array, rows: Array, lengths: Array, plain: bool
) -> None:
    """Draw the traffic of the next slot."""
    if not plain and rule.intermittent:
        _come_and_go(rule, network, users)
    rate = rule.critical_rate
    if not plain and rule.round_slots > 0:
        rate = 1.0 if network.slot == rule.round_slots else 0.0
    for _ in range((1 if plain else rule.max_critical) - network.n_critical):
        if happens(network, rate):
            _strike(rule, network, users, rows, lengths)


@inline
def is_ready(rule: Record, user: Record) -> bool:
    return not user.away and (not rule.queued or user.queue > 0 or user.remaining > 0)


@inline
def serve_queues(rule: Record, network: Record, users: Array) -> None:
    for u in range(len(users)):
        user = users[u]
        user.backlog += user.queue
        if network.n_critical == 0 and not is_ready(rule, user):  # its wait does not grow
            user.unready += 1
            user.since += 1
            network.since_total += 1
        if rule.queued and u == network.winner and user.remaining == 0:
            user.queue -= 1


@inline
def _can_turn_critical(user: Record) -> bool:
    return user.remaining == 0 and not user.away


@inline
def _come_and_go(rule: Record, network: Record, users: Array) -> None:
    for u in range(len(users)):
        user = users[u]
        if user.remaining == 0 and happens(
            network, rule.join_rate if user.away else rule.leave_rate
        ):
            user.away = not user.away
        if not user.away and happens(network, rule.arrival_rate):
            _enqueue(rule, user, 1)


@inline
def _enqueue(rule: Record, user: Record, packets: int) -> None:
    accepted = min(packets, rule.queue_size - user.queue)
    user.offered += packets
    user.dropped += packets - accepted
    user.queue += accepted


@inline
def _strike(rule: Record, network: Record, users: Array, rows: Array, lengths: Array) -> None:
    """Give a critical message to a uniformly chosen user who can take one."""
    first = int(uniform(network) * len(users))
    chosen = first if _can_turn_critical(users[first]) else NOBODY
    if chosen == NOBODY:
        candidates = 0
        for u in range(len(users)):
            if _can_turn_critical(users[u]):
                candidates += 1
                chosen = u if uniform(network) * candidates < 1 else chosen
    if chosen != NOBODY:
        begin_message(network, users, chosen, draw_length(rule, network, lengths))
        rows[chosen, TYPE_COLUMN] = 1
