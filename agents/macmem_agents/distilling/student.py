"""A machine that is fitted to lessons, and the steps that improve or shrink it."""

from functools import cached_property

import numpy as np

from macmem_agents.distilling.teacher import RESET, Demonstrations, Teacher
from macmem_agents.distilling.kernels import follow, look_back
from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import Array

_SUREST = 1e-4  # the least probability that the loss allows
_ODD_MOVE = 20.0  # the loss that a move must save to differ from the usual ones
_HALVINGS = 4  # of a set of changes that does not help as a whole
_FEW_MERGES = 12  # for so few, each candidate's true loss is measured


class Student:
    """Its probabilities are the means of the teacher's. Its loss is their cross-entropy: for
    whether to transmit, and whether to hop.

    Args:
        moves: The next state, by state and symbol. State 0 is the start.
        lessons: What it is fitted to.
        n_types: Of traffic.
    """

    def __init__(self, moves: Array, lessons: Demonstrations, n_types: int) -> None:
        self.moves = np.ascontiguousarray(moves, np.uint32)
        self.lessons = lessons
        self._path = np.empty(len(lessons.types), np.uint32)
        self.visits, sent = np.zeros((2, len(moves), n_types))
        self._hopped = np.zeros((*sent.shape, lessons.hops.shape[1]))
        follow(self.moves, lessons, self._path, self.visits, sent, self._hopped)
        unseen = np.round(sent.sum(axis=0) / np.maximum(self.visits.sum(axis=0), 1))
        self.chances = np.where(self.visits > 0, sent / np.maximum(self.visits, 1), unseen)
        doubting = np.clip(self.chances, _SUREST, 1 - _SUREST)
        self._waiting = -np.log1p(-doubting)
        self._sending = np.log(1 / doubting - 1)
        tuning_after_hop = self._hopped.sum(axis=2)
        self._leaving = np.minimum(tuning_after_hop / np.maximum(sent, 1e-12), 1)
        doubting = np.clip(self._leaving, _SUREST, 1 - _SUREST)
        self._hopping = np.log(1 / doubting - 1)
        if self._hopped.size:
            self._sending -= np.log1p(-doubting)
        losses = (
            self.visits * self._waiting + sent * self._sending + tuning_after_hop * self._hopping
        )
        self.loss = float(losses.sum())

    def __len__(self) -> int:
        return len(self.moves)

    def on(self, lessons: Demonstrations) -> "Student":
        return Student(self.moves, lessons, self.chances.shape[1])

    def protocol(self, teacher: Teacher) -> Protocol:
        """Observations that sound alike to the teacher's users lead to the same state."""
        table = self.moves.reshape(len(self), *teacher.shape)
        heard = teacher.heard[: teacher.shape[1]]
        return Protocol(self.chances.clip(0, 1), table[..., heard], hops=self._hops())

    def _hops(self) -> Array | None:
        """Shares of the other channels are rounded, so that equal ones stay equal."""
        if not self._hopped.size:
            return None
        shares = np.round(
            (self._hopped + 1e-12) / (self._hopped + 1e-12).sum(axis=2, keepdims=True), 4
        )
        leaving = self._leaving[..., None].round(6)
        return np.concatenate(
            [1 - leaving, leaving * shares / shares.sum(axis=2, keepdims=True)], 2
        )

    def pruned(self, most: int | None = None) -> "Student":
        """With only the states that the lessons visit, or the `most` visited ones. A move to
        another goes where its symbol most often leads."""
        visits = self.visits.sum(axis=1)
        (n_states, n_symbols) = self.moves.shape
        kept = np.zeros(n_states, np.bool_)
        kept[np.r_[0, 1 + np.argsort(-visits[1:], kind="stable")][:most]] = True
        kept &= visits > 0
        counted = (self.lessons.symbols != RESET) & kept[self._path]
        arrivals = self._path[counted].astype(np.intp) * n_symbols + self.lessons.symbols[counted]
        usual = (
            np.bincount(arrivals, minlength=self.moves.size).reshape(n_states, -1).argmax(axis=0)
        )
        moves = np.where(kept[self.moves], self.moves, usual)
        return self._with((np.cumsum(kept) - 1)[moves[kept]])

    def redirected(self) -> "Student":
        """One step of policy iteration: moves go where the loss to come is least. Staying, and
        going where the symbol leads from most states, count as better, since they read better."""
        own = np.arange(len(self))
        symbols = np.arange(self.moves.shape[1])
        odd = np.full(self._costs[:-1].shape, _ODD_MOVE, np.float32)
        odd[own, :, own] = odd[:, symbols, [np.bincount(one).argmax() for one in self.moves.T]] = 0

        def oddness(student: Student) -> Array:
            return np.take_along_axis(odd, student.moves[..., None].astype(np.intp), 2).ravel()

        def tried(student: Student, changes: Array, halvings: int) -> Student:
            moves = student.moves.copy()
            moves.ravel()[changes] = targets[changes]
            other = student._with(moves)
            if other.loss + oddness(other).sum() < student.loss + oddness(student).sum():
                return other
            for half in np.array_split(changes, 2) if halvings and len(changes) > 1 else ():
                student = tried(student, half, halvings - 1)
            return student

        worth = (self._costs[:-1] + odd).reshape(self.moves.size, -1)
        targets = worth.argmin(axis=1)
        gains = oddness(self) - worth.min(axis=1)
        return tried(self, np.argsort(-gains, kind="stable")[: np.sum(gains > 1)], _HALVINGS)

    def merged(self, count: int) -> "Student":
        """With up to `count` states gone, whose moves go to the states that stand in best."""
        own = np.arange(len(self))
        costs = np.zeros((len(self), len(self)))
        entering = self.moves != own[:, None]
        np.add.at(costs, self.moves[entering], self._costs[:-1][entering])
        costs[0] += self._costs[-1, 0]
        costs[own, own] = np.inf
        stand_ins = costs.argmin(axis=1)
        cheapest = np.argsort(costs.min(axis=1), kind="stable")[: 2 * count + 4].tolist()
        if count < _FEW_MERGES:
            cheapest.sort(key=lambda state: self._without({state: stand_ins[state]}).loss)
        gone: dict[int, int] = {}
        for state in cheapest:
            if len(gone) < count and stand_ins[state] not in gone and state not in gone.values():
                gone[state] = stand_ins[state]
        return self._without(gone).pruned()

    def _without(self, stand_ins: dict[int, int]) -> "Student":
        places = np.arange(len(self))
        places[list(stand_ins)] = list(stand_ins.values())
        return self._with(starting_at(places[self.moves], places[0]))

    def _with(self, moves: Array) -> "Student":
        return Student(moves, self.lessons, self.chances.shape[1])

    @cached_property
    def _costs(self) -> Array:
        losses = np.ascontiguousarray(
            np.stack([self._waiting.T, self._sending.T, self._hopping.T], 1), np.float32
        )
        ahead = np.zeros((2, len(self)), np.float32)
        costs = np.zeros((1 + len(self), self.moves.shape[1], len(self)), np.float32)
        look_back(self.moves.T.copy(), losses, self.lessons, self._path, ahead, costs)
        return costs


def starting_at(moves: Array, start: int) -> Array:
    """The same machine, with that state as state 0."""
    swapped = np.arange(len(moves))
    swapped[[0, start]] = start, 0
    return swapped[moves[swapped]]
