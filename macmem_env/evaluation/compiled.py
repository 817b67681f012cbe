"""The fast simulator: one protocol on the plain channel.

It applies the rules of `channel.rules`, but skips dormant users: those who stay silent, and stay
in their state, until the channel next falls idle.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from macmem_env.channel import state
from macmem_env.channel.rules import (
    STREAM_STEP,
    begin_message,
    count_critical_slot,
    count_normal_slot,
    draw_length,
    gets_through,
    listener_event,
    sender_event,
    uniform,
    uniform_at,
)
from macmem_env.channel.state import NOBODY, Record
from macmem_env.jit import Index, inline, kernel
from macmem_env.policies.machine import Machine
from macmem_env.scenario import Scenario
from macmem_env.symbols import BUSY, COLLISION, IDLE, Array

_STEP = np.dtype(
    [("transmit", np.float64), ("next", np.uint32, 5), ("twin", np.uint32), ("awake", np.uint32)],
    align=True,
)
_STATES, _AWAKE, _SENT = range(3)  # rows of a network's scratch space
_CACHE_LINE = 32  # padding that keeps the scratch spaces of threads apart
_USER_SLOTS_PER_CALL = 10**8  # Ctrl-C is noticed between calls


class CompiledSimulator:
    """Independent networks in a normal phase, which can be probed with critical events."""

    def __init__(
        self,
        machine: Machine,
        scenario: Scenario,
        n_networks: int,
        rng: np.random.Generator,
        threads: int = 1,
    ) -> None:
        self.networks = state.fresh_networks(n_networks, rng)
        self.users = np.zeros((n_networks, scenario.n_users), state.USER)
        self.delays = np.zeros(state.DELAY_BINS, np.int64)
        self.unfinished = np.zeros(self.users.shape, np.int64)
        self._steps = _steps_of(machine)
        self._states = np.full(self.users.shape, machine.start, np.uint32)
        self._rules = state.make_rules(scenario)
        self._lengths = np.cumsum(scenario.message_length.probabilities)
        self._rng = rng
        self._threads = min(threads, n_networks)

    def run(self, slots: int, probes: int = 0, patience: int = 0, lasting: bool = False) -> int:
        """Play `slots` slots. At `probes` random times, or at the end if there is one probe,
        branch off a critical phase, and give it up after `patience` lost slots. Returns how
        many slots the branches took in each network. With `lasting`, the network goes on from
        the end of each branch, as in the environments."""
        times = np.sort(self._rng.integers(slots + 1, size=(len(self.networks), probes)), axis=1)
        if probes == 1:
            times[:] = slots
        stride = max(_USER_SLOTS_PER_CALL // self.users.size, 1)
        edges = np.linspace(0, len(self.networks), self._threads + 1).astype(int)
        shares = [slice(*pair) for pair in pairwise(edges)]
        delays = np.zeros((self._threads, state.DELAY_BINS), np.int64)

        def play(thread: int, first: int) -> int:
            share = shares[thread]
            return _run(
                self._steps,
                self._rules,
                self._lengths,
                delays[thread],
                self.networks[share],
                self.users[share],
                self._states[share],
                self.unfinished[share],
                times[share],
                first,
                min(first + stride, slots),
                patience,
                lasting,
                np.empty((2, 3, self.users.shape[1] + _CACHE_LINE), np.uint32),
            )

        spent = 0
        with ThreadPoolExecutor(self._threads) as pool:
            spread = pool.map if self._threads > 1 else map
            for first in range(0, slots, stride):
                spent += sum(spread(play, range(self._threads), [first] * self._threads))
        self.delays += delays.sum(axis=0)
        return spent // len(self.networks)


def _steps_of(machine: Machine) -> Array:
    steps = np.zeros(len(machine.transmit), _STEP)
    steps["transmit"], steps["next"] = machine.transmit, machine.successors
    steps["twin"] = machine.twin
    moves = machine.successors[:, [BUSY, COLLISION]] != np.arange(len(steps))[:, None]
    steps["awake"] = (machine.transmit > 0) | moves.any(axis=1)
    return steps


@kernel
def _run(
    steps: Array,
    rules: Array,
    lengths: Array,
    delays: Array,
    networks: Array,
    users: Array,
    states: Array,
    unfinished: Array,
    times: Array,
    first: int,
    stop: int,
    patience: int,
    lasting: bool,
    scratch: Array,
) -> int:
    n_users = users.shape[1]
    main, branch = scratch[0], scratch[1]
    spent = 0
    for b in range(len(networks)):
        network, members = networks[b], users[b]
        n_awake = _load(main, states[b], n_users)
        now, probe, gave_up = first, 0, False
        while first > 0 and probe < times.shape[1] and times[b, probe] <= first:
            probe += 1
        while True:
            probing = probe < times.shape[1] and times[b, probe] <= stop and not gave_up
            until = times[b, probe] if probing else stop
            for _ in range(until - now):
                n_awake, senders, winner = _slot(steps, network, main, n_users, n_awake)
                count_normal_slot(network, members, senders, winner != NOBODY, winner)
            if not probing:
                break
            now, probe = until, probe + 1
            struck = int(uniform(network) * n_users)
            user = members[struck]
            awake = _load(branch, main[_STATES], n_users)
            branch[_STATES, struck] = steps[branch[_STATES, struck]].twin
            begin_message(network, members, struck, draw_length(rules[0], network, lengths))
            while user.remaining > 0 and user.delay < patience:
                awake, _, winner = _slot(steps, network, branch, n_users, awake)
                count_critical_slot(rules[0], network, members, struck, winner, delays)
            spent += user.elapsed
            gave_up = user.remaining > 0
            unfinished[b, struck] += gave_up
            user.remaining = network.n_critical = network.critical_sum = 0
            if lasting:
                n_awake = _load(main, branch[_STATES], n_users)
                main[_STATES, struck] = steps[main[_STATES, struck]].twin
                network.last_winner = NOBODY
        for u in range(n_users):
            states[b, u] = main[_STATES, u]
    return spent


@inline
def _load(space: Array, states: Array, n_users: int) -> int:
    for u in range(n_users):
        space[_STATES, u] = states[u]
        space[_AWAKE, u] = u
    return n_users


@inline
def _slot(
    steps: Array, network: Record, space: Array, n_users: int, n_awake: int
) -> tuple[Index, int, int]:
    """Play a slot, and return how many users are awake, how many sent, and the winner."""
    senders = sender = 0
    stream = network.stream
    for k in range(np.uint64(n_awake)):
        u = space[_AWAKE, k]
        chance = steps[space[_STATES, u]].transmit
        stream += STREAM_STEP
        sends = int(uniform_at(stream) < chance)
        space[_SENT, k] = sends
        senders += sends
        sender += u * sends
    network.stream, kept = stream, np.uint64(0)
    if senders == 0:
        for u in range(np.uint64(n_users)):
            after = steps[space[_STATES, u]].next[IDLE]
            space[_STATES, u], space[_AWAKE, kept] = after, u
            kept += steps[after].awake
        return np.int64(kept), 0, NOBODY
    decoded = gets_through(senders)
    own, overheard = sender_event(decoded), listener_event(senders, decoded)
    for k in range(np.uint64(n_awake)):
        u = space[_AWAKE, k]
        after = steps[space[_STATES, u]].next[
            np.uint8(overheard + space[_SENT, k] * (own - overheard))
        ]
        space[_STATES, u], space[_AWAKE, kept] = after, u
        kept += steps[after].awake
    return np.int64(kept), senders, sender if decoded else NOBODY
