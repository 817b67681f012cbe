"""What a user can choose about a training run. Importing this needs no torch."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from macmem_env.validation import AnyCase, Count, Model, Positive, Seed

DEFAULT_STEPS = {"ppo": 40_000_000, "a2c": 40_000_000, "recurrent": 3_000_000}


class TrainingSettings(Model):
    algorithm: Annotated[Literal["ppo", "a2c", "recurrent"], AnyCase] = "ppo"
    steps: Annotated[Count, Field(le=10**12)] | None = None  # user-steps
    seed: Seed = 0
    eta: Positive | None = None
    max_access_delay: Positive | None = None
    central_critic: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.central_critic and self.algorithm == "recurrent":
            raise ValueError("central_critic: it is for ppo and a2c")
        return self

    @property
    def total_steps(self) -> int:
        return self.steps or DEFAULT_STEPS[self.algorithm]
