"""Which inputs an SB3 model was trained on, from what the model itself has kept."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from macmem_agents.sb3.wrappers import Scaling, saved_scaling, wrappers_of
from macmem_env.channel.custom import observation_space_of
from macmem_env.errors import MacMemError, prefix_errors
from macmem_env.files.fingerprint import fingerprint
from macmem_env.policies.likeness import could_show, require_same_function
from macmem_env.scenarios.inputs import ObservationLayout
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import MAX_MEMORY

_AS_A_FUNCTION = "give the same change as the scenario's observation function"
_UNKNOWN_WRAPPER = (
    "which may change its inputs or its actions; train without it. Use the field memory for a "
    "frame stack, the scenario's observation function for other inputs, and the field reward or a "
    "RewardWrapper for other rewards. If it changed neither, copy the weights with set_parameters "
    "into a model on the plain environment"
)


@dataclass(frozen=True)
class Traces:
    """What a model has kept of its training: its space, its last inputs, and perhaps more.

    Attributes:
        name: What errors call the model.
        attributes: Its own, or those that were saved.
        path: Its file, if it was loaded from one.
        trust: Whether a custom observation function that has changed counts as the same.
    """

    name: str
    attributes: Mapping[str, Any]
    path: Path | None = None
    trust: bool = False

    def inputs(
        self, scenario: Scenario, n_users: int, padding: int
    ) -> tuple[Scenario, Scaling | None]:
        """A scenario that gives the model's inputs, for `n_users` users and less `padding` columns,
        and what `VecNormalize` then did to them."""
        space = self.attributes["observation_space"]
        own = self.attributes
        wrappers = {**getattr(space, "macmem_wrappers", {}), **wrappers_of(own.get("env"))}
        digest = getattr(space, "macmem_function", None)
        same_function = digest is not None and digest == fingerprint(scenario.observation)
        self._refuse_wrappers(wrappers, callable(scenario.observation) and not same_function)
        if callable(scenario.observation) and not (wrappers or self.trust):
            with prefix_errors(self.name):
                require_same_function(digest, scenario.observation)
        fitting = [*_fitting(space, scenario, n_users, padding, bool(wrappers))]
        last: Any = own.get("_last_obs")
        raw = own.get("_last_original_obs")

        def giving(inputs: Any, surely: bool = False) -> Scenario | None:
            if inputs is None:
                return None if surely else next(self._by_space_alone(fitting, scenario), None)
            for setting in fitting:
                shown = np.reshape(inputs, (len(inputs), -1))[:, : space.shape[0] - padding]
                likely = could_show(setting, shown.reshape(len(shown) * n_users, -1))
                if likely or (likely is None and not surely):
                    return setting
            return None

        normaliser = own.get("_vec_normalize_env")
        scaling = Scaling.of(normaliser)
        if normaliser is None and raw is not None and isinstance(space, spaces.Box):
            # SB3 keeps raw inputs behind VecNormalize, which may have scaled only the rewards. An
            # off-policy model keeps them always, and is trusted if its environment has none.
            trusted = "buffer_size" in own and (last is None or own.get("env") is not None)
            unscaled = np.array_equal(raw, last) or giving(last, surely=not trusted)
            if not unscaled and (source := giving(raw)):
                scaling = self._saved_scaling(raw, last, not callable(source.observation))
        known = scenario if same_function and fitting else None
        if setting := known or giving(raw if scaling else last):
            return setting, scaling
        raise MacMemError(self._mismatch(bool(fitting), scenario))

    def _refuse_wrappers(self, wrappers: dict[str, bool], replaced: bool) -> None:
        """A new custom observation can stand for one that changes each row by itself."""
        for name, does_more in wrappers.items():
            behind = f"{self.name} was trained behind {name}"
            if does_more:
                raise MacMemError(f"{behind}, {_UNKNOWN_WRAPPER}")
            if not replaced:
                cause = f"{behind}, which changes its inputs"
                raise MacMemError(f"{cause}; train without it, or {_AS_A_FUNCTION}")

    def _by_space_alone(self, fitting: list[Scenario], scenario: Scenario) -> Iterator[Scenario]:
        """Without any inputs to go by, those that the space leaves no doubt about."""
        space = self.attributes["observation_space"]
        for setting in fitting:
            if hasattr(space, "macmem_fields") or not isinstance(space, spaces.Box):
                yield setting
            elif callable(setting.observation):
                yield from [setting] * (
                    space.is_bounded() or space == observation_space_of(setting)
                )
            elif (space.low == 0).all() and (space.high == 1).all():
                frame = ObservationLayout(scenario.replace(observation="one-hot")).width
                stacked = ObservationLayout(setting).width in range(
                    2 * frame, MAX_MEMORY * frame, frame
                )
                yield from [setting] * (setting == scenario or not stacked)

    def _saved_scaling(self, raw: Any, last: Any, one_hot: bool) -> Scaling:
        if self.path and (found := saved_scaling(self.path, raw, last, one_hot)):
            return found
        raise MacMemError(
            f"{self.name} was trained behind VecNormalize, whose statistics are not at hand: save "
            "them as vecnormalize.pkl beside the model, or load the model with that environment"
        )

    def _mismatch(self, same_width: bool, scenario: Scenario) -> str:
        cause = f"{self.name} was trained on other inputs than this scenario gives"
        if same_width:
            cause += ", though of the same width"
        if callable(scenario.observation):
            return f"{cause}; give the observation function that it was trained on, with no wrapper"
        return (
            f"{cause}; for a frame stack use the field memory, for another wrapper "
            f"{_AS_A_FUNCTION}, and otherwise set observation as in training"
        )


def _fitting(
    space: Any, scenario: Scenario, n_users: int, padding: int, wrapped: bool
) -> Iterator[Scenario]:
    """The scenarios whose inputs have the form of the space."""
    custom = callable(scenario.observation)
    if not custom or (hasattr(space, "macmem_fields") and not wrapped):
        for setting in _candidates(space, scenario):
            layout = ObservationLayout(setting)
            if layout.encoded:
                width = layout.width * n_users + padding
                fits = isinstance(space, spaces.Box) and space.shape == (width,)
            else:
                sizes = list(getattr(space, "nvec", ()))
                fits = sizes[: len(sizes) - padding] == layout.sizes.tolist() * n_users
            if fits:
                yield setting
    if custom and space.shape == (observation_space_of(scenario).shape[0] * n_users,):
        yield scenario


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
