"""A quicker engine for one agent among protocols, in the scenarios of `coverage.SINGLE_AGENT`.

It draws the same random numbers as the general engine, but keeps only the agent's observation. The
other users move through a `ProtocolTable`, and all of them fit in one word of bits.

Networks are played in *blocks* of 64. The engine first draws the actions for a whole block, and
then plays those networks together whose slots are alike, so that the processor predicts their
branches. Sets of networks are bits too, as `channel.bit_sets` describes for users.
"""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.bit_sets import (
    EMPTY,
    FULL,
    ONE,
    WORD_BITS,
    bit_if,
    full_if,
    has_several,
    only_user,
    without_lowest,
)
from macmem_env.channel.buffers import SlotBuffers
from macmem_env.channel.engine import Engine
from macmem_env.channel.feedback import shift_windows, write_common_feedback
from macmem_env.channel.order import WHOLE_SLOT, EngineHooks, make_play_slot
from macmem_env.channel.rng import RNG_STEP, draw_at
from macmem_env.channel.stages import write_reward_and_info
from macmem_env.channel.state import NOBODY, Batch, NetworkRef, network_at
from macmem_env.runtime.jit import BoundKernel, count_bits, inline, kernel, lowest_bit, prefetch
from macmem_env.runtime.records import Index
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.protocol_table import (
    ONE_WORD,
    ProtocolTable,
    UserMachines,
    advance_users,
    refresh_users,
)
from macmem_env.symbols import TYPE_COLUMN, Array

_AGENT = 0  # its index among the users
_FIRST = np.uint64(0)  # as an unsigned index


class _OtherUsers(NamedTuple):
    """The `UserMachines` of all networks, and room for the block that is being played."""

    rows: Array  # of the `ProtocolTable`
    states: Array  # (networks, users)
    thresholds: Array  # (users, networks), so that one user's draws are a vector operation
    sets: Array  # (networks, 1) of `UserSets`
    rng_states: Array  # (block,)
    sending: Array  # (block,): the set of users who transmit, the agent included


class _AgentContext(NamedTuple):
    """What the hooks need of the network that is being played, beside its `NetworkRef`."""

    io: SlotBuffers
    machines: UserMachines
    sending: np.uint64


class SingleAgentEngine(Engine):
    """An engine that plays all users but the first by itself."""

    def __init__(
        self, scenario: Scenario, n_networks: int, rng: np.random.Generator, table: ProtocolTable
    ) -> None:
        self._table = table
        self._other_users = _OtherUsers(
            rows=table.rows,
            states=np.tile(table.start_states, (n_networks, 1)),
            thresholds=np.zeros((scenario.n_users, n_networks), np.int64),
            sets=np.tile(table.start_sets, (n_networks, 1)),
            rng_states=np.zeros(WORD_BITS, np.uint64),
            sending=np.zeros(WORD_BITS, np.uint64),
        )
        super().__init__(scenario, n_networks, rng, n_observed=1)
        self._kernel = BoundKernel(_play)

    def _play_whole_slot(self) -> None:
        self._kernel.call(self.records, self.io, self._other_users)

    def reset(self, chosen: Array) -> None:
        super().reset(chosen)
        others = self._other_users
        table = self._table
        others.states[chosen] = table.start_states
        others.sets[chosen] = table.start_sets
        others.thresholds[:, chosen] = table.rows["threshold"][table.start_states, None]


@kernel
def _play(batch: Batch, io: SlotBuffers, others: _OtherUsers) -> None:
    """Play one slot in every network."""
    shift_windows(io)
    n_networks = np.uint64(len(others.states))
    for first in range(_FIRST, n_networks, WORD_BITS):
        block_size = min(WORD_BITS, n_networks - first)
        for pending in _prepare_block(batch, io, others, first, block_size):
            while pending:
                i = lowest_bit(pending)
                pending = without_lowest(pending)
                b = first + i
                machines = UserMachines(
                    others.rows, others.states[b], others.thresholds[:, b], others.sets[b], ONE_WORD
                )
                context = _AgentContext(io, machines, others.sending[i])
                _play_slot(network_at(batch, b), context, WHOLE_SLOT)


@inline
def _prepare_block(
    batch: Batch, io: SlotBuffers, others: _OtherUsers, first: Index, block_size: Index
) -> tuple[np.uint64, ...]:
    """Find who sends in each network of a block. Returns a set of networks for each kind of slot.

    It also starts to load the records that the slot will change: the critical user's and the
    winner's.
    """
    sending = others.sending
    several_awake = EMPTY
    critical = EMPTY
    for i in range(block_size):
        network = batch.networks[first + i]
        others.rng_states[i] = network.rng_state
        sending[i] = io.actions[first + i, _AGENT]
        several_awake |= bit_if(has_several(others.sets[first + i, 0].awake), i)
        critical |= bit_if(network.n_critical, i)
        # Without a critical user this loads from network 0, which is cheaper than a branch.
        prefetch(batch.users[(first + i) * np.uint64(network.n_critical)], network.critical_sum)

    _draw_actions(others, first, block_size)

    idle = EMPTY
    collided = EMPTY
    for i in range(block_size):
        idle |= bit_if(sending[i] == EMPTY, i)
        collided |= bit_if(has_several(sending[i]), i)
    whole_block = FULL >> (WORD_BITS - block_size)
    won = whole_block & ~(idle | collided)

    pending = won
    while pending:
        i = lowest_bit(pending)
        pending = without_lowest(pending)
        prefetch(batch.users[first + i], lowest_bit(sending[i]))

    return (
        idle,
        collided & several_awake,
        won & several_awake,
        collided & ~several_awake,
        won & ~several_awake & critical,
        won & ~several_awake & ~critical,
    )


@inline
def _draw_actions(others: _OtherUsers, first: Index, block_size: Index) -> None:
    """Add the other users to `others.sending`. User u takes the u-th next random number."""
    rng_states = others.rng_states
    sending = others.sending
    for u in range(ONE, np.uint64(len(others.thresholds))):
        for i in range(block_size):
            draw = draw_at(rng_states[i] + u * RNG_STEP)
            sending[i] |= bit_if(draw < others.thresholds[u, first + i], u)


# The hooks of a slot, in the order in which they are called.


@inline
def _transmit(net: NetworkRef, context: _AgentContext) -> None:
    """Put the packets on the channel, and pass over the random numbers that chose them."""
    n_others = np.uint64(len(net.users) - 1)
    context.machines.sets[0].sending = context.sending
    net.state.rng_state += n_others * RNG_STEP
    net.channels[0].senders = count_bits(context.sending)
    net.channels[0].decoded = lowest_bit(context.sending)


@inline
def _listen(net: NetworkRef, context: _AgentContext) -> None:
    """Give the other users and the agent their feedback."""
    channel = net.channels[0]
    hear_activity = full_if(channel.senders > 0)
    hear_packet = full_if(channel.decoded != NOBODY)
    winners = only_user(channel.winner, _FIRST)
    advance_users(context.machines, _FIRST, hear_activity, hear_packet, winners)
    write_common_feedback(net, context.io, n_users=1)


@inline
def _account(net: NetworkRef, context: _AgentContext) -> None:
    write_reward_and_info(net, context.io)


@inline
def _prepare(net: NetworkRef, context: _AgentContext, changed: bool) -> None:
    """Show the agent its traffic type, and give the other users theirs if any has `changed`."""
    network = net.state
    agent_is_critical = (network.n_critical > 0) & (network.critical_sum == _AGENT)  # no branch
    context.io.windows[net.id, _AGENT, TYPE_COLUMN] = agent_is_critical
    if changed:
        refresh_users(net, context.machines)


_play_slot = make_play_slot(
    EngineHooks(transmit=_transmit, listen=_listen, account=_account, prepare=_prepare)
)
