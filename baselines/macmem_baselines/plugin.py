"""Gives the baselines their names."""

from macmem_baselines.designs.estimating import estimating
from macmem_baselines.designs.splitting import splitting
from macmem_baselines.designs.token_ring import token_ring
from macmem_baselines.designs.turns import elastic_frame, frame, healing_queue, queue, split_queue
from macmem_baselines.paper import protocols as paper
from macmem_baselines.rivals import backoff, centralised, channels, learners, persistent
from macmem_env.scenarios.registry import ship_policy


def register() -> None:
    for factory in (
        *(paper.adaptive, paper.enhanced, token_ring, queue, frame, estimating),
        *(persistent.aloha, persistent.priority_aloha, persistent.csma, persistent.threshold_aloha),
        *(backoff.dcf, backoff.edca, backoff.pmac, learners.aloha_q, learners.zero_collision),
        *(centralised.tdma, centralised.scheduler, healing_queue, elastic_frame),
    ):
        ship_policy(factory.__name__.replace("_", "-"), factory)
    for name, rule in (("splitting", splitting), ("split-queue", split_queue)):
        ship_policy(name, rule, in_bench=lambda scenario: scenario.most_critical > 1)
    for factory, fits in (
        (channels.enhanced_split, lambda scenario: scenario.n_channels > 1),
        (channels.planned_splitting, lambda one: one.n_channels > 1 and one.most_critical > 1),
        (channels.myopic, lambda scenario: scenario.n_channels > 1 or bool(scenario.occupancy)),
    ):
        ship_policy(factory.__name__.replace("_", "-"), factory, in_bench=fits)
    ship_policy("one-slot", paper.one_slot, in_bench=False)
