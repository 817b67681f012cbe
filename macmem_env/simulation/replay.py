"""The kernel that takes the users of the compiled simulator through random histories."""

from macmem_env.channel.rng import DRAW_RANGE, uniform
from macmem_env.channel.rules import sender_event
from macmem_env.channel.state import Batch, NetworkRef, network_at, tuning_of
from macmem_env.runtime.jit import inline, kernel
from macmem_env.runtime.records import Index, RecordArray
from macmem_env.simulation.histories import (
    ACTION_DRAW,
    FEEDBACK_DRAW,
    OUTCOME_DRAW,
    TYPE_DRAW,
    Histories,
    skewed_choice,
)
from macmem_env.simulation.hop_tables import UNPLANNED, HopTables, hop_anywhere
from macmem_env.simulation.protocol_table import COLUMN_OF_EVENT, StateRow, with_type
from macmem_env.symbols import Array


@kernel
def replay_histories(
    batch: Batch,
    rows: RecordArray[StateRow],
    hop_tables: HopTables,
    histories: Histories,
    states: Array,
) -> None:
    """Move each user's state, (networks, users), and its tuning through its history."""
    for b in range(len(states)):
        net = network_at(batch, b)
        for u in range(len(net.users)):
            for _ in range(histories.lengths[b, u]):
                states[b, u] = _replay_slot(net, rows, hop_tables, histories, u, states[b, u])


@inline
def _replay_slot(
    net: NetworkRef,
    rows: RecordArray[StateRow],
    hop_tables: HopTables,
    histories: Histories,
    user: Index,
    state: Index,
) -> Index:
    """Draw one slot of a user's history, and return its next state."""
    skews = histories.skews[net.id, user]
    if len(hop_tables.by_tuning):
        state = hop_tables.by_tuning[state, tuning_of(net, user)]

    traffic_type = _draw(net, skews[TYPE_DRAW], histories.n_types)
    typed_state = with_type(rows, state, traffic_type)
    row = rows[typed_state]

    wants_to_send = _draw(net, skews[ACTION_DRAW], n_choices=2) > 0
    must_send = row.threshold >= DRAW_RANGE
    may_send = row.threshold > 0
    if must_send or (may_send and wants_to_send):
        event = sender_event(_draw(net, skews[OUTCOME_DRAW], n_choices=2) > 0)
        if hop_tables.planned_tunings[user] != UNPLANNED:
            net.tunings[user] = hop_tables.planned_tunings[user]
        elif row.hops:
            hop_anywhere(net, user, hop_tables.hop_cdfs[typed_state])
    else:
        symbols = histories.listener_feedback
        event = symbols[_draw(net, skews[FEEDBACK_DRAW], len(symbols))]

    return row.next[COLUMN_OF_EVENT[event]]


@inline
def _draw(net: NetworkRef, skew: float, n_choices: int) -> int:
    return int(skewed_choice(uniform(net.state), skew, n_choices))
