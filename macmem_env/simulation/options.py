"""How to measure."""

from typing import Annotated, Literal

from pydantic import Field

from macmem_env.files.validation import AnyCase, Count, Model, Seed, Whole


class Options(Model):
    """The keyword arguments of `evaluate`, and whether exact metrics need their `tail` too."""

    method: Annotated[Literal["auto", "exact", "simulate"], AnyCase] = "auto"
    seed: Seed = 0
    slots: Annotated[Whole, Field(ge=1000, le=10**11)] | None = None
    threads: Count = 1
    distribution: bool = False
    live: bool = False
    settling: bool = False
    tail: bool = False
