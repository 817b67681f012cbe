"""How to measure."""

from typing import Annotated, Literal

from pydantic import Field

from macmem_env.files.validation import AnyCase, Count, Model, Seed, Whole

Method = Literal["auto", "exact", "simulate"]
SimulatedSlots = Annotated[Whole, Field(ge=1000, le=10**11)] | None


class Options(Model):
    """The keyword arguments of `evaluate`."""

    method: Annotated[Method, AnyCase] = "auto"
    seed: Seed = 0
    slots: SimulatedSlots = None
    threads: Count = 1
    distribution: bool = False
    live: bool = False
    settling: bool = False
