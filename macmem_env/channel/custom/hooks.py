"""`Hooks`: the one way in which users' code takes part in a slot."""

import weakref
from typing import Any

import numpy as np

from macmem_env.channel import order
from macmem_env.channel.buffers import SlotBuffers
from macmem_env.channel.custom import results
from macmem_env.channel.custom.kernels import has_silent_user, set_decoded, set_decoded_sets
from macmem_env.channel.custom.live_slot import LiveSlot
from macmem_env.channel.custom.running_model import RunningModel
from macmem_env.channel.custom.single_functions import SingleFunctions
from macmem_env.channel.state import Batch
from macmem_env.errors import MacMemError
from macmem_env.scenarios.dynamics import SLOTS_COLUMN
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import COLLISION, FEEDBACK_OF_EVENT, IDLE, LAST_FEEDBACK_COLUMN, Array

Hook = SingleFunctions | RunningModel

_METHODS = ("transmit", "deliver", "feedback", "advance", "duration", "reward", "traffic")
_MAX_COUNT = 2**31 - 1  # of packets

# The stages that have been played when a method is called.
BEFORE_TRANSMIT = order.BEGIN
BEFORE_LISTEN = BEFORE_TRANSMIT | order.TRANSMIT
BEFORE_ACCOUNT = BEFORE_LISTEN | order.LISTEN


class Hooks:
    """A scenario's single functions and its models, which the engine calls between its stages.

    At each stage the function comes first, and then the models in their order. Each sees the slot
    as those before it have left it. Only a model that can deliver several packets goes ahead of all
    in `deliver`, since one that merely spoils packets would otherwise start from too few.
    """

    def __init__(
        self, scenario: Scenario, n_networks: int, running_model: type[RunningModel]
    ) -> None:
        self.functions = SingleFunctions(scenario)
        self.models = [
            running_model(model, n_networks, scenario.n_users) for model in scenario.models
        ]
        self._shape = (n_networks, scenario.n_users)
        self._feedback_of_event = np.array(FEEDBACK_OF_EVENT[scenario.alphabet], np.int8)
        self._has_churn = scenario.leave_rate > 0
        self._has_queues = scenario.arrival_rate is not None
        self._notes_held_back = scenario.reward in ("own", "share")
        self._n_levels = scenario.priorities
        self._most_packets = scenario.most_packets
        self._modes: Array | None = None  # of the current slot, if there are several

        self._by_method: dict[str, list[Hook]] = {}
        for method in _METHODS:
            hooks: list[Hook] = [self.functions]
            if method != "traffic":
                hooks += self.models
            self._by_method[method] = [hook for hook in hooks if hook.defines(method)]
        self._by_method["deliver"].sort(key=lambda hook: _most_packets_of(hook) == 1)

    def has(self, method: str) -> bool:
        return bool(self._by_method[method])

    def has_any(self) -> bool:
        """Whether any code runs within a slot. An observation function does not."""
        return any(self._by_method.values())

    def reset(self, chosen: Array, rng: np.random.Generator) -> None:
        """Start the networks of the mask `chosen` afresh."""
        self.functions.reset(np.broadcast_to(chosen[:, None], self._shape), rng)
        for model in self.models:
            model.reset(chosen, rng)

    def keep_networks(self, chosen: Array) -> None:
        """Drop the models' state of all other networks."""
        self._shape = (int(chosen.sum()), self._shape[1])
        for model in self.models:
            model.keep_networks(chosen)

    def observed_values(self, users: slice) -> list[Array]:
        """The models' observed entries for some users, each as (B, users or 1, columns)."""
        arrays = []
        for model in self.models:
            for entry in model.observed:
                values = model.observed_values(entry)
                is_shared = values.shape[1] == 1
                arrays.append(values if is_shared else values[:, users])
        return arrays

    def take_modes(self, io: SlotBuffers) -> None:
        """Keep the actions as the users' modes, and leave to the engine only who transmits."""
        self._modes = io.actions.copy()
        np.minimum(io.actions, 1, out=io.actions)

    def transmit(self, records: Batch, io: SlotBuffers, rng: np.random.Generator) -> None:
        """Silence the users who are held back."""
        wanted = io.actions > 0 if self._notes_held_back else None
        for hook in self._by_method["transmit"]:
            label = hook.label("transmit")
            result = self._call(hook, "transmit", records, io, BEFORE_TRANSMIT, rng)
            transmitting = results.as_mask(label, result, self._shape)
            if has_silent_user(transmitting.ravel(), io.actions.ravel()):
                raise MacMemError(
                    f"{label}: it can only hold users back, but made a silent one transmit; "
                    "return slot.transmitting & your condition"
                )
            np.multiply(io.actions, transmitting.view(np.int8), out=io.actions)
        if wanted is not None:
            records.users["held_back"] = wanted & (io.actions == 0)

    def deliver(self, records: Batch, io: SlotBuffers, rng: np.random.Generator) -> None:
        """Decode the packets on which all hooks agree."""
        hooks = self._by_method["deliver"]
        agreed = None
        for hook in hooks:
            arrays = {}
            if hook is self.functions:  # a channel function decides from nothing
                arrays["delivered"] = np.zeros(self._shape, np.bool_)
            elif agreed is not None:
                arrays["delivered"] = agreed.copy()

            label = hook.label("deliver")
            result = self._call(hook, "deliver", records, io, BEFORE_LISTEN, rng, **arrays)
            delivered = results.as_mask(label, result, self._shape)
            if has_silent_user(delivered.ravel(), io.actions.ravel()):
                raise MacMemError(
                    f"{label}: it delivered a packet that nobody sent; "
                    "return slot.transmitting & your condition"
                )
            agreed = delivered if agreed is None else agreed & delivered

        assert agreed is not None
        most_packets = self._most_packets
        if records.has_several_packets:
            are_few = set_decoded_sets(agreed, records.tunings, records.user_sets, most_packets)
        else:
            are_few = set_decoded(agreed, records.tunings, records.channels["decoded"])
        if not are_few:
            labels = " and ".join(hook.label("deliver") for hook in hooks)
            packets = "one packet" if most_packets == 1 else f"{most_packets} packets"
            place = "channel" if records.is_multichannel else "network"
            raise MacMemError(
                f"{labels}: at most {packets} per {place} can be delivered in a slot; "
                "choose among the senders, or give your Dynamics a higher most_packets"
            )

    def feedback(self, records: Batch, io: SlotBuffers, rng: np.random.Generator) -> None:
        """Replace what users hear."""
        for hook in self._by_method["feedback"]:
            result = self._call(hook, "feedback", records, io, BEFORE_ACCOUNT, rng)
            label = hook.label("feedback")
            if hook is self.functions:  # which has declared its own kind of feedback
                highest = self._feedback_of_event.max()
                feedback = results.as_whole_numbers(label, result, self._shape, highest=highest)
            else:
                events = results.as_whole_numbers(label, result, self._shape, highest=COLLISION)
                feedback = self._feedback_of_event[events]
                if self._has_churn:
                    feedback[records.users["away"]] = IDLE
            io.windows[..., LAST_FEEDBACK_COLUMN] = feedback

    def advance(self, records: Batch, io: SlotBuffers, rng: np.random.Generator) -> None:
        """Move the models on, and add their counts to `records.model_counts`."""
        first_column = 0
        for model in self._by_method["advance"]:
            assert isinstance(model, RunningModel)
            result = self._call(model, "advance", records, io, BEFORE_ACCOUNT, rng)
            model.count(result, records.model_counts, first_column)
            first_column += len(model.counts)
        if records.model_counts.size:
            records.model_counts[:, SLOTS_COLUMN] += 1

    def duration(self, records: Batch, io: SlotBuffers, rng: np.random.Generator) -> None:
        """Set the slot's length in each network, which is the longest that any model gives."""
        lengths = []
        for model in self._by_method["duration"]:
            result = self._call(model, "duration", records, io, BEFORE_ACCOUNT, rng)
            lengths.append(results.as_lengths(model.label("duration"), result, self._shape))
        if lengths:
            records.variant_states["model_length"] = np.max(lengths, axis=0)

    def reward(self, records: Batch, io: SlotBuffers, rng: np.random.Generator) -> Array | None:
        """The sum of the hooks' rewards, as (B, N) or (B, 1), or None if they give none."""
        total = None
        for hook in self._by_method["reward"]:
            result = self._call(hook, "reward", records, io, BEFORE_ACCOUNT, rng)
            rewards = results.as_rewards(hook.label("reward"), result, self._shape)
            total = rewards if total is None else total + rewards
        return total

    def traffic(
        self, records: Batch, io: SlotBuffers, rng: np.random.Generator
    ) -> tuple[Array, Array, Array] | None:
        """The lengths of new critical messages, the new normal packets, and the messages' levels.

        All are (B, N). The function may leave out the last two, or give one number for all users.
        """
        if not self.has("traffic"):
            return None
        result = self._call(self.functions, "traffic", records, io, BEFORE_ACCOUNT, rng)
        if not isinstance(result, tuple):
            result = (result,)
        if not 1 <= len(result) <= 3:
            raise MacMemError("traffic: expected messages, and perhaps packets and levels")

        messages = results.as_whole_numbers("traffic", result[0], self._shape, highest=_MAX_COUNT)
        packets = self._for_each_user(result[1] if len(result) > 1 else 0)
        levels = self._for_each_user(result[2] if len(result) > 2 else 1)

        if packets.any() and not self._has_queues:
            raise MacMemError("traffic: normal packets need queues; set arrival_rate, if only to 0")
        out_of_range = (levels < 1) | (levels > self._n_levels)
        if (out_of_range & (messages > 0)).any():
            raise MacMemError(
                f"traffic: a message's level must be from 1 to priorities, {self._n_levels}"
            )
        return messages, packets, levels

    def _for_each_user(self, counts: Any) -> Array:
        """Check a traffic function's packets or levels, where one number stands for all users."""
        if np.ndim(counts) == 0:
            counts = np.full(self._shape, counts)
        return results.as_whole_numbers("traffic", counts, self._shape, highest=_MAX_COUNT)

    def _call(
        self,
        hook: Hook,
        method: str,
        records: Batch,
        io: SlotBuffers,
        played: int,
        rng: np.random.Generator,
        **arrays: Array,
    ) -> Any:
        """Call a hook on a slot of its own, which it may keep."""
        slot = LiveSlot.of(records, io, played, self._modes, **arrays)
        result = hook.call(method, slot, rng)

        reference = weakref.ref(slot)
        del slot
        if (kept_slot := reference()) is not None:
            kept_slot.read_all()
        return result


def _most_packets_of(hook: Hook) -> int:
    return hook.model.most_packets if isinstance(hook, RunningModel) else 1
