"""What the wrappers around an SB3 model's environment did to its inputs."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

from macmem_agents.sb3.pickles import describe, numbers
from macmem_env.envs.wrappers import Wrapping, layers_of
from macmem_env.errors import MacMemError
from macmem_env.symbols import Array

# Between the saving of a model and of its statistics, SB3's callback lets one more step pass.
_ATOL = 0.01
_RTOL = 0.02


def wrappers_of(env: Any) -> dict[str, bool]:
    """Those of a live environment that are not known to be harmless, as `Wrapping` gives them."""
    layers = layers_of(env) if env is not None else []
    found = dict(Wrapping(layers))
    for layer in layers:
        if isinstance(layer, SubprocVecEnv) and not layer.closed:
            has_views = layer.has_attr("macmem_wrappers")
            for remote in layer.get_attr("macmem_wrappers") if has_views else ():
                found |= remote
    if sum(isinstance(layer, VecNormalize) for layer in layers) > 1:
        found["a second VecNormalize"] = True
    return found


@dataclass(frozen=True)
class Scaling:
    """What `VecNormalize` does to inputs."""

    mean: Array
    spread: Array
    clip: float

    @classmethod
    def of(cls, wrapper: VecNormalize | None) -> "Scaling | None":
        if wrapper is None or not wrapper.norm_obs:
            return None
        moments: Any = wrapper.obs_rms
        return cls(moments.mean.copy(), np.sqrt(moments.var + wrapper.epsilon), wrapper.clip_obs)

    def __call__(self, inputs: Array) -> Array:
        return np.clip((inputs - self.mean) / self.spread, -self.clip, self.clip).astype(np.float32)

    def nearest_bits(self, scaled: Array) -> Array:
        """The zeros and ones that come closest to giving these inputs."""
        return (scaled > (self(np.zeros_like(scaled)) + self(np.ones_like(scaled))) / 2) * 1.0


def saved_scaling(model: Path, raw: Array, last: Array | None, one_hot: bool) -> Scaling | None:
    """From the `VecNormalize` that was saved with a model, if there is one.

    Statistics are the model's own if they give its `last` inputs. Where the raw form of those is
    not known, the name that SB3's callback gave the file must vouch for them.

    Args:
        model: The model's file.
        raw: The raw inputs that it has kept. For an on-policy model they are its first.
        last: Its last inputs, as it saw them.
        one_hot: Whether its raw inputs are zeros and ones.
    """
    others = []
    for file, by_callback in _statistics_beside(model):
        scaling, last_raw = _read_statistics(file)
        if scaling and scaling.mean.shape == raw.shape[1:]:
            if by_callback and (last is None or not one_hot):
                return scaling
            if last is not None:
                sources = [raw, last_raw, *([scaling.nearest_bits(last)] if one_hot else [])]
                if any(_gives(scaling, source, last) for source in sources):
                    return scaling
        others.append(file)
    if others:
        raise MacMemError(
            f"{others[0]}: these statistics are not those that {model.name} was trained with; save "
            "both at the same moment, or load the model with its own VecNormalize"
        )
    return None


def _gives(scaling: Scaling, raw: Any, scaled: Array) -> bool:
    return np.shape(raw) == scaled.shape and np.allclose(
        scaling(raw), scaled, rtol=_RTOL, atol=_ATOL
    )


def _statistics_beside(model: Path) -> Iterator[tuple[Path, bool]]:
    """As SB3's callback, its zoo or a user names them, and whether it is the first."""
    stem = model.name.removesuffix(".zip")
    by_callback = re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1", stem, count=1)
    for name in (by_callback, f"{stem}/vecnormalize", "vecnormalize", "vec_normalize"):
        if (file := model.parent / f"{name}.pkl").is_file():
            yield file, name == by_callback


def _read_statistics(file: Path) -> tuple[Scaling | None, Any]:
    """The scaling in a saved `VecNormalize`, and the last raw inputs that it saw."""
    try:
        saved = describe(file.read_bytes()).state
        if not saved["norm_obs"]:
            return None, None
        mean, variance = (numbers(saved["obs_rms"].state[key]) for key in ("mean", "var"))
        spread = np.sqrt(variance + float(numbers(saved["epsilon"])))
        scaling = Scaling(np.asarray(mean, float), spread, float(numbers(saved["clip_obs"])))
        return scaling, numbers(saved.get("old_obs"))
    except Exception as error:
        raise MacMemError(f"{file}: not a saved VecNormalize: {error!r:.80}") from None
