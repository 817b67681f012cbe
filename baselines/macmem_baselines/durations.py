"""The lengths of slots for which baselines choose their parameters."""

import numpy as np

from macmem_env.channel.buffers import OUTCOME
from macmem_env.channel.engine import Engine
from macmem_env.scenarios.fields import Durations
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FAILURE, IDLE, SUCCESS

_N_NETWORKS = 32
_N_SLOTS = 300


def typical_durations(scenario: Scenario) -> Durations | None:
    """The scenario's `durations` or, where a model sets them, their means under random access.

    It is None if all slots are equally long.
    """
    if not scenario.model_sets_durations:
        return scenario.durations

    rng = np.random.default_rng(0)
    engine = Engine(scenario, _N_NETWORKS, rng)
    shape = engine.io.actions.shape
    probability = min(1 / scenario.users_per_channel, 0.5)

    outcomes = np.empty((_N_SLOTS, _N_NETWORKS))
    lengths = np.empty((_N_SLOTS, _N_NETWORKS))
    for slot in range(_N_SLOTS):
        choices = 1 + rng.integers(scenario.n_actions - 1, size=shape)
        engine.io.actions[:] = choices * (rng.random(shape) < probability)
        engine.step()
        outcomes[slot] = engine.io.info[OUTCOME]
        lengths[slot] = engine.records.variant_states["model_length"]

    def mean_length(outcome: int) -> float:
        """A kind of slot that never occurred is taken to be like all others."""
        is_of_kind = outcomes == outcome
        return float(lengths[is_of_kind].mean() if is_of_kind.any() else lengths.mean())

    return Durations(
        idle=mean_length(IDLE), success=mean_length(SUCCESS), collision=mean_length(FAILURE)
    )
