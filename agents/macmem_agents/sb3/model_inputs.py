"""Which inputs an SB3 model was trained on, from what the model itself has kept."""

import pickle
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from macmem_env import MacMemError, Scenario
from macmem_env.plugins import Layout, input_space_of
from macmem_env.symbols import MAX_MEMORY, Array


def trained_on(name: str, space: Any, n_users: int, padding: int, scenario: Scenario) -> Scenario:
    """A scenario whose inputs, for `n_users` users and with `padding` more columns, fit `space`."""
    if callable(scenario.observation) and not hasattr(space, "macmem_fields"):
        if space.shape == (input_space_of(scenario).shape[0] * n_users,):
            return scenario
    else:
        for setting in _candidates(space, scenario):
            layout = Layout(setting)
            if layout.encoded:
                fits = isinstance(space, spaces.Box) and space.shape == (layout.width * n_users,)
            else:
                sizes = list(getattr(space, "nvec", ()))
                fits = sizes[: len(sizes) - padding] == layout.sizes.tolist() * n_users
            if fits:
                return setting
    raise MacMemError(
        f"{name} was trained on other inputs than this scenario gives; for a wrapper that changes "
        "them, such as a frame stack, use the field memory or a custom observation"
    )


def _candidates(space: Any, scenario: Scenario) -> Iterator[Scenario]:
    if fields := getattr(space, "macmem_fields", None):
        rows = Scenario(feedback=scenario.alphabet)
        with suppress(MacMemError):
            yield (scenario if fields["observe_queue"] else rows).replace(**fields)
        return
    words: list[Any] = [None]
    if isinstance(space, spaces.Box):  # of whole numbers after Gymnasium's FlattenObservation
        whole = space.dtype.kind in "iu"
        words = ["one-hot"] if whole else [scenario.observation, "features", "one-hot"]
    for word in words:
        yield scenario.replace(observation=word)
    for memory in range(1, MAX_MEMORY + 1) if len(words) == 1 else ():
        for counters in (False, True):
            yield scenario.replace(observation=words[0], memory=memory, counters=counters)


@dataclass(frozen=True)
class Scaling:
    """What `VecNormalize` does to inputs."""

    mean: Array
    spread: Array
    clip: float

    def __call__(self, inputs: Array) -> Array:
        return np.clip((inputs - self.mean) / self.spread, -self.clip, self.clip).astype(np.float32)


def scaling_of(name: str, attributes: Mapping[str, Any], wrapper: Any) -> Scaling | None:
    """From the model's `VecNormalize`, which must be at hand if it changed the inputs."""
    if wrapper is not None:
        if not wrapper.norm_obs:
            return None
        spread = np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
        return Scaling(wrapper.obs_rms.mean.copy(), spread, wrapper.clip_obs)
    if _saw_scaled_inputs(attributes):
        raise MacMemError(
            f"{name} was trained behind VecNormalize, whose statistics are not at hand: save them "
            "as vecnormalize.pkl beside the model, or load the model with that environment"
        )
    return None


def saved_statistics(path: Path, attributes: Mapping[str, Any]) -> Any:
    """The `VecNormalize` that was saved with a model: by hand, by SB3's callback or by its zoo."""
    if not _saw_scaled_inputs(attributes):
        return None
    by_callback = re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1", path.stem, count=1)
    for name in (by_callback, f"{path.stem}/vecnormalize", "vecnormalize", "vec_normalize"):
        if (file := path.parent / f"{name}.pkl").is_file():
            return pickle.loads(file.read_bytes())
    return None


def _saw_scaled_inputs(attributes: Mapping[str, Any]) -> bool:
    """SB3 keeps the raw inputs only behind `VecNormalize`, which may have scaled just rewards."""
    last: Any = attributes.get("_last_obs")
    boxed = isinstance(attributes["observation_space"], spaces.Box)
    unscaled = not boxed or (last is not None and np.isin(last, (0, 1)).all())
    raw = attributes.get("_last_original_obs")
    return raw is not None and not unscaled and not np.array_equal(raw, last)
