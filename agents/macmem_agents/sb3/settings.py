"""What a user can choose about a training run. Importing this needs no torch."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from macmem_agents.settings import RunSettings
from macmem_env.settings import AnyCase, Count


class TrainingSettings(RunSettings):
    job = "train"

    algorithm: Annotated[Literal["ppo", "a2c", "recurrent"], AnyCase] = "ppo"
    steps: Annotated[Count, Field(le=10**12)] | None = None  # user-steps
    central_critic: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.central_critic and self.algorithm == "recurrent":
            raise ValueError("central_critic: it is for ppo and a2c")
        if self.max_delay and self.algorithm == "recurrent":
            raise ValueError("max_delay: it is for ppo and a2c, whose result is a protocol")
        return self
