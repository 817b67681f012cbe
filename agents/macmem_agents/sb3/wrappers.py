"""What the wrappers around an SB3 model's environment did to its inputs."""

import pickle
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import SubprocVecEnv

from macmem_env import MacMemError
from macmem_env.playing import Wrapping
from macmem_env.symbols import Array

# Under these names, the wrappers and batches of SB3, Gymnasium and SuperSuit hold what they wrap.
_INNER = ("venv", "envs", "vec_envs", "par_env", "aec_env", "env")


def wrappers_of(env: Any) -> dict[str, bool]:
    """Those that change a live environment's observations, and whether each works over time."""
    layers, remote = [], dict[str, bool]()
    while env is not None:
        layers.append(env)
        if isinstance(env, SubprocVecEnv) and not env.closed:
            remote = getattr(env.get_attr("observation_space", 0)[0], "macmem_wrappers", {})
        own = getattr(env, "__dict__", {})
        inner = next((own[name] for name in _INNER if name in own), None)
        env = inner[0] if isinstance(inner, list) else inner
    return {**Wrapping(layers), **remote}


@dataclass(frozen=True)
class Scaling:
    """What `VecNormalize` does to inputs."""

    mean: Array
    spread: Array
    clip: float

    @classmethod
    def of(cls, wrapper: Any) -> "Scaling | None":
        if wrapper is None or not wrapper.norm_obs:
            return None
        spread = np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
        return cls(wrapper.obs_rms.mean.copy(), spread, wrapper.clip_obs)

    def __call__(self, inputs: Array) -> Array:
        return np.clip((inputs - self.mean) / self.spread, -self.clip, self.clip).astype(np.float32)


def saved_statistics(path: Path, space: Any) -> Any:
    """The `VecNormalize` that was saved with a model: by hand, by SB3's callback or by its zoo."""
    by_callback = re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1", path.stem, count=1)
    for name in (by_callback, f"{path.stem}/vecnormalize", "vecnormalize", "vec_normalize"):
        if (file := path.parent / f"{name}.pkl").is_file():
            try:
                found = pickle.loads(file.read_bytes())
                fits = found.observation_space.shape == space.shape
            except Exception as error:
                raise MacMemError(f"{file}: not a saved VecNormalize: {error!r:.80}") from None
            if not fits:
                raise MacMemError(
                    f"{file}: these statistics are of other inputs than {path.name}'s"
                )
            return found
    return None
