"""Gives the baselines their names."""

from macmem_baselines import backoff, centralised, paper, persistent
from macmem_baselines.estimating import estimating
from macmem_baselines.token_ring import token_ring
from macmem_env import register_policy


def register() -> None:
    for factory in (
        *(paper.adaptive, paper.enhanced, token_ring, estimating),
        *(persistent.aloha, persistent.priority_aloha, persistent.csma),
        *(backoff.dcf, backoff.edca, backoff.pmac, centralised.tdma, centralised.scheduler),
    ):
        register_policy(factory.__name__.replace("_", "-"), factory)
    register_policy("one-slot", paper.one_slot, in_bench=False)
