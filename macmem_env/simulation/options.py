"""The options of an evaluation, checked once and then passed on as one object."""

from typing import Annotated, Literal

from pydantic import Field

from macmem_env.files.validation import AnyCase, Count, FrozenModel, Seed, Whole


class EvaluationOptions(FrozenModel):
    """The keyword arguments of `evaluate`, which describes them, and two for internal use.

    Attributes:
        tail: Whether exact metrics need the tail of the critical delay too.
        brief: Whether it is a quick look during training, which does not wait long for a network
            to settle. No result may be reported from one.
    """

    method: Annotated[Literal["auto", "exact", "simulate"], AnyCase] = "auto"
    seed: Seed = 0
    slots: Annotated[Whole, Field(ge=1000, le=10**11)] | None = None
    threads: Count = 1
    distribution: bool = False
    live: bool = False
    settling: bool = False
    tail: bool = False
    brief: bool = False
