"""What the wrappers around an SB3 model's environment did to its observations."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

from macmem_agents.sb3.pickles import describe, numbers
from macmem_env.envs.wrappers import UnknownWrappers, layers_of
from macmem_env.errors import MacMemError
from macmem_env.symbols import Array

# Between the saving of a model and of its statistics, SB3's callback lets one more step pass.
_ABSOLUTE_TOLERANCE = 0.01
_RELATIVE_TOLERANCE = 0.02


def unknown_wrappers_of(env: Any) -> dict[str, bool]:
    """The wrappers of a live environment that are not known to be harmless, in the form of
    `UnknownWrappers`. Those in the workers of a `SubprocVecEnv` count too."""
    if env is None:
        return {}

    layers = layers_of(env)
    wrappers = dict(UnknownWrappers(layers))
    for layer in layers:
        has_workers = isinstance(layer, SubprocVecEnv) and not layer.closed
        if has_workers and layer.has_attr("macmem_wrappers"):
            for worker_wrappers in layer.get_attr("macmem_wrappers"):
                wrappers |= worker_wrappers

    if sum(isinstance(layer, VecNormalize) for layer in layers) > 1:
        wrappers["a second VecNormalize"] = True
    return wrappers


@dataclass(frozen=True)
class Normalisation:
    """What `VecNormalize` does to observations. `mean` and `std` have an entry for each feature."""

    mean: Array
    std: Array
    clip: float

    @classmethod
    def of(cls, wrapper: VecNormalize | None) -> "Normalisation | None":
        """That of a live wrapper, or None if it leaves observations alone."""
        if wrapper is None or not wrapper.norm_obs:
            return None
        moments: Any = wrapper.obs_rms
        std = np.sqrt(moments.var + wrapper.epsilon)
        return cls(mean=moments.mean.copy(), std=std, clip=wrapper.clip_obs)

    def __call__(self, observations: Array) -> Array:
        normalised = (observations - self.mean) / self.std
        return np.clip(normalised, -self.clip, self.clip).astype(np.float32)

    def maps(self, raw: Any, normalised: Array) -> bool:
        """Whether it turns these raw observations into nearly these normalised ones."""
        if np.shape(raw) != normalised.shape:
            return False
        return np.allclose(
            self(raw), normalised, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE
        )

    def nearest_bits(self, normalised: Array) -> Array:
        """The raw zeros and ones that come closest to giving these normalised observations."""
        midpoints = (self(np.zeros_like(normalised)) + self(np.ones_like(normalised))) / 2
        return (normalised > midpoints).astype(np.float64)


class _StatisticsFile(NamedTuple):
    path: Path
    is_named_by_callback: bool  # SB3's checkpoint callback saves it together with the model


def saved_normalisation(
    model_path: Path, raw_observations: Array, last_observations: Array | None, *, is_one_hot: bool
) -> Normalisation | None:
    """The statistics of the `VecNormalize` that was saved with a model, if there is one.

    Statistics are the model's own if they give its last observations. Where the raw form of those
    is not known, the name that SB3's callback gave the file must vouch for them.

    Args:
        model_path: The model's file.
        raw_observations: The raw observations that the model has kept. For an on-policy model they
            are its first.
        last_observations: Its last observations, as it saw them.
        is_one_hot: Whether its raw observations are zeros and ones, which can be recovered.
    """
    files = list(_statistics_files(model_path))
    for file in files:
        normalisation, raw_in_file = _read_statistics(file.path)
        if normalisation is None or normalisation.mean.shape != raw_observations.shape[1:]:
            continue
        if file.is_named_by_callback and (last_observations is None or not is_one_hot):
            return normalisation
        if last_observations is None:
            continue

        raw_candidates = [raw_observations, raw_in_file]
        if is_one_hot:
            raw_candidates.append(normalisation.nearest_bits(last_observations))
        if any(normalisation.maps(raw, last_observations) for raw in raw_candidates):
            return normalisation

    if files:
        raise MacMemError(
            f"{files[0].path}: these statistics are not those that {model_path.name} was trained "
            "with; save both at the same moment, or load the model with its own VecNormalize"
        )
    return None


def _statistics_files(model_path: Path) -> Iterator[_StatisticsFile]:
    """The files beside a model that are named as SB3's callback, its zoo or a user would."""
    stem = model_path.name.removesuffix(".zip")
    callback_name = re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1", stem, count=1)
    for name in (callback_name, f"{stem}/vecnormalize", "vecnormalize", "vec_normalize"):
        path = model_path.parent / f"{name}.pkl"
        if path.is_file():
            yield _StatisticsFile(path, is_named_by_callback=name == callback_name)


def _read_statistics(path: Path) -> tuple[Normalisation | None, Any]:
    """The statistics in a saved `VecNormalize`, and the last raw observations that it saw."""
    try:
        saved = describe(path.read_bytes()).state
        if not saved["norm_obs"]:
            return None, None
        moments = saved["obs_rms"].state
        normalisation = Normalisation(
            mean=np.asarray(numbers(moments["mean"]), float),
            std=np.sqrt(numbers(moments["var"]) + float(numbers(saved["epsilon"]))),
            clip=float(numbers(saved["clip_obs"])),
        )
        return normalisation, numbers(saved.get("old_obs"))
    except Exception as error:
        raise MacMemError(f"{path}: not a saved VecNormalize: {error!r:.80}") from None
