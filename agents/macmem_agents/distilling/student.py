"""A state machine that is fitted to demonstrations, and the steps that improve or shrink it."""

from functools import cached_property

import numpy as np

from macmem_agents.distilling.kernels import backward_pass, forward_pass
from macmem_agents.distilling.teacher import RESET, Demonstrations, Teacher
from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import Array

_MIN_PROBABILITY = 1e-4  # in the loss, which it keeps finite
_UNUSUAL_TRANSITION_PENALTY = 20.0  # the loss that a transition must save to differ from the usual
_MIN_GAIN = 1  # in loss, for which a transition is redirected
_MAX_HALVINGS = 4  # of a set of changes that does not help as a whole
_FEW_MERGES = 12  # for fewer, each candidate's true loss is measured


class Student:
    """A machine that transmits and hops, in each state, with the teacher's mean probabilities.

    A student never changes. Its methods return new ones.

    Args:
        transitions: The next state, of shape (states, symbols). State 0 is the start.
        demonstrations: What it is fitted to.
        n_types: The number of traffic types.

    Attributes:
        visits: The slots of the demonstrations in each state: (states, types).
        transmit: The probability of transmitting: (states, types).
        loss: The total cross-entropy with the teacher, for whether to transmit and whether to hop.
    """

    def __init__(self, transitions: Array, demonstrations: Demonstrations, n_types: int) -> None:
        self.transitions = np.ascontiguousarray(transitions, np.uint32)
        self.demonstrations = demonstrations
        self._n_types = n_types

        shape = (len(transitions), n_types)
        self._path = np.empty(len(demonstrations.types), np.uint32)
        self.visits = np.zeros(shape)
        transmit_sums = np.zeros(shape)
        self._hop_sums = np.zeros((*shape, demonstrations.hops.shape[1]))
        forward_pass(
            self.transitions, demonstrations, self._path, self.visits, transmit_sums, self._hop_sums
        )

        # A state that was never visited does what the traffic type mostly does.
        usual_action = np.round(transmit_sums.sum(axis=0) / np.maximum(self.visits.sum(axis=0), 1))
        mean_transmit = transmit_sums / np.maximum(self.visits, 1)
        self.transmit = np.where(self.visits > 0, mean_transmit, usual_action)
        any_hop_sums = self._hop_sums.sum(axis=2)
        self._hop_if_transmitting = np.minimum(any_hop_sums / np.maximum(transmit_sums, 1e-12), 1)

        # A slot's loss is that of waiting, plus a term for transmitting, plus one for hopping.
        self._wait_loss, self._transmit_loss = _cross_entropy_terms(self.transmit)
        stay_loss, self._hop_loss = _cross_entropy_terms(self._hop_if_transmitting)
        if self._can_hop:
            self._transmit_loss += stay_loss
        losses = (
            self.visits * self._wait_loss
            + transmit_sums * self._transmit_loss
            + any_hop_sums * self._hop_loss
        )
        self.loss = float(losses.sum())

    @property
    def n_states(self) -> int:
        return len(self.transitions)

    def refitted(self, demonstrations: Demonstrations) -> "Student":
        """The same machine, fitted to other demonstrations."""
        return Student(self.transitions, demonstrations, self._n_types)

    def protocol(self, teacher: Teacher) -> Protocol:
        """The student as a protocol. Events with the same feedback lead to the same state."""
        by_feedback = self.transitions.reshape(self.n_states, teacher.n_types, teacher.n_feedbacks)
        by_event = by_feedback[..., teacher.feedback_of_event[: teacher.n_feedbacks]]
        return Protocol(self.transmit.clip(0, 1), by_event, hops=self._hop_table())

    def pruned(self, max_states: int | None = None) -> "Student":
        """The student with only its visited states, or with the `max_states` most visited.

        A transition to a dropped state goes where its symbol most often leads.
        """
        visits = self.visits.sum(axis=1)
        start_then_most_visited = np.r_[0, 1 + np.argsort(-visits[1:], kind="stable")]
        is_kept = np.zeros(self.n_states, np.bool_)
        is_kept[start_then_most_visited[:max_states]] = True
        is_kept &= visits > 0

        n_symbols = self.transitions.shape[1]
        symbols = self.demonstrations.symbols
        is_arrival = (symbols != RESET) & is_kept[self._path]
        arrivals = self._path[is_arrival].astype(np.intp) * n_symbols + symbols[is_arrival]
        arrival_counts = np.bincount(arrivals, minlength=self.transitions.size)
        usual_targets = arrival_counts.reshape(self.n_states, n_symbols).argmax(axis=0)

        transitions = np.where(is_kept[self.transitions], self.transitions, usual_targets)
        new_numbers = np.cumsum(is_kept) - 1
        return self._with_transitions(new_numbers[transitions[is_kept]])

    def redirected(self) -> "Student":
        """One step of policy iteration: transitions go where the future loss is least."""
        penalties = self._transition_penalties()
        costs = (self._redirection_costs[:-1] + penalties).reshape(self.transitions.size, -1)
        best_targets = costs.argmin(axis=1)
        gains = self._penalties_incurred(penalties) - costs.min(axis=1)
        most_gainful = np.argsort(-gains, kind="stable")[: np.sum(gains > _MIN_GAIN)]

        def penalised_loss(student: Student) -> float:
            return student.loss + student._penalties_incurred(penalties).sum()

        def apply_if_better(student: Student, changes: Array, halvings: int) -> Student:
            """Make all the changes if they help together, and else try each half of them."""
            transitions = student.transitions.copy()
            transitions.ravel()[changes] = best_targets[changes]
            changed = student._with_transitions(transitions)
            if penalised_loss(changed) < penalised_loss(student):
                return changed
            if halvings and len(changes) > 1:
                for half in np.array_split(changes, 2):
                    student = apply_if_better(student, half, halvings - 1)
            return student

        return apply_if_better(self, most_gainful, _MAX_HALVINGS)

    def merged(self, n_merges: int) -> "Student":
        """The student with up to `n_merges` states merged into those that stand in best."""
        costs = self._merge_costs()
        stand_ins = costs.argmin(axis=1)
        n_candidates = 2 * n_merges + 4  # since some will conflict with earlier merges
        candidates = np.argsort(costs.min(axis=1), kind="stable")[:n_candidates].tolist()
        if n_merges < _FEW_MERGES:
            candidates.sort(key=lambda state: self._with_merges({state: stand_ins[state]}).loss)

        merges: dict[int, int] = {}
        for state in candidates:
            conflicts = stand_ins[state] in merges or state in merges.values()
            if len(merges) < n_merges and not conflicts:
                merges[state] = stand_ins[state]
        return self._with_merges(merges).pruned()

    @property
    def _can_hop(self) -> bool:
        return self._hop_sums.size > 0

    def _hop_table(self) -> Array | None:
        """The probabilities of staying and of each hop, of shape (states, types, channels)."""
        if not self._can_hop:
            return None
        hop_sums = self._hop_sums + 1e-12
        shares = np.round(hop_sums / hop_sums.sum(axis=2, keepdims=True), 4)  # so that ties remain
        any_hop = self._hop_if_transmitting[..., None].round(6)
        each_hop = any_hop * shares / shares.sum(axis=2, keepdims=True)
        return np.concatenate([1 - any_hop, each_hop], axis=2)

    def _transition_penalties(self) -> Array:
        """A penalty for each possible transition, of shape (states, symbols, targets).

        To stay, or to go where the symbol leads from most states, is free, since it reads better.
        """
        n_states, n_symbols = self.transitions.shape
        states = np.arange(n_states)
        usual_targets = [np.bincount(targets).argmax() for targets in self.transitions.T]
        shape = (n_states, n_symbols, n_states)
        penalties = np.full(shape, _UNUSUAL_TRANSITION_PENALTY, np.float32)
        penalties[states, :, states] = 0
        penalties[:, np.arange(n_symbols), usual_targets] = 0
        return penalties

    def _penalties_incurred(self, penalties: Array) -> Array:
        """The penalty of each of this student's transitions, of shape (states * symbols,)."""
        targets = self.transitions[..., None].astype(np.intp)
        return np.take_along_axis(penalties, targets, axis=2).ravel()

    def _merge_costs(self) -> Array:
        """The loss that is added if all ways into a state led to another: (states, stand-ins)."""
        states = np.arange(self.n_states)
        leaves_state = self.transitions != states[:, None]
        costs = np.zeros((self.n_states, self.n_states))
        np.add.at(costs, self.transitions[leaves_state], self._redirection_costs[:-1][leaves_state])
        costs[0] += self._redirection_costs[-1, 0]  # starting is a way into state 0
        np.fill_diagonal(costs, np.inf)
        return costs

    @cached_property
    def _redirection_costs(self) -> Array:
        """The `costs` that `backward_pass` finds, of shape (states + 1, symbols, targets)."""
        losses = np.stack([self._wait_loss.T, self._transmit_loss.T, self._hop_loss.T], axis=1)
        losses = np.ascontiguousarray(losses, np.float32)
        n_states, n_symbols = self.transitions.shape
        scratch = np.zeros((2, n_states), np.float32)
        costs = np.zeros((n_states + 1, n_symbols, n_states), np.float32)
        by_symbol = self.transitions.T.copy()
        backward_pass(by_symbol, losses, self.demonstrations, self._path, scratch, costs)
        return costs

    def _with_merges(self, stand_ins: dict[int, int]) -> "Student":
        """The student in which all that led to some states leads to their stand-ins."""
        replacements = np.arange(self.n_states)
        replacements[list(stand_ins)] = list(stand_ins.values())
        return self._with_transitions(starting_at(replacements[self.transitions], replacements[0]))

    def _with_transitions(self, transitions: Array) -> "Student":
        return Student(transitions, self.demonstrations, self._n_types)


def starting_at(transitions: Array, start: int) -> Array:
    """The same machine, renumbered so that the state `start` is state 0."""
    swapped = np.arange(len(transitions))
    swapped[0] = start
    swapped[start] = 0
    return swapped[transitions[swapped]]


def _cross_entropy_terms(probabilities: Array) -> tuple[Array, Array]:
    """The loss of a binary prediction if the outcome is no, and what is added if it is yes."""
    clipped = np.clip(probabilities, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
    return -np.log1p(-clipped), np.log(1 / clipped - 1)
