"""Registers the baselines under their names, and says where `macmem bench` ranks each unasked."""

from functools import partial

from macmem_baselines.designs import frames, queues
from macmem_baselines.designs.estimating import estimating
from macmem_baselines.designs.relay import relay
from macmem_baselines.designs.splitting import splitting
from macmem_baselines.designs.token_ring import token_ring
from macmem_baselines.paper import protocols as paper
from macmem_baselines.rivals import backoff, centralised, channels, learners, persistent
from macmem_baselines.rivals.myopic import myopic
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.policy_registry import ship_policy


def register() -> None:
    """The first line of each factory's docstring becomes its description in `macmem list`."""
    ship = partial(ship_policy, group="The paper's protocols")
    ship("enhanced", paper.enhanced, in_short_list=True)
    ship("adaptive", paper.adaptive, in_short_list=True)
    ship("one-slot", paper.one_slot, in_bench=False)
    ship("enhanced-timed", paper.enhanced_timed, in_bench=_is_timed)
    ship("enhanced-split", channels.enhanced_split, in_bench=_has_several_channels)

    ship = partial(ship_policy, group="Published rivals")
    ship("aloha", persistent.aloha, in_short_list=True)
    ship("priority-aloha", persistent.priority_aloha)
    ship("csma", persistent.csma, in_short_list=True)
    ship("threshold-aloha", persistent.threshold_aloha)
    ship("dcf", backoff.dcf, in_short_list=True)
    ship("edca", backoff.edca, in_short_list=True)
    ship("pmac", backoff.pmac)
    ship("aloha-q", learners.aloha_q)
    ship("zero-collision", learners.zero_collision)
    ship("myopic", myopic, in_bench=_suits_myopic)

    ship = partial(ship_policy, group="Centralised rivals")
    ship("tdma", centralised.tdma)
    ship("scheduler", centralised.scheduler)

    ship = partial(ship_policy, group="Hand designs")
    ship("token-ring", token_ring)
    ship("relay", relay, in_short_list=True)
    ship("queue", queues.queue)
    ship("frame", frames.frame)
    ship("estimating", estimating)
    ship("healing-queue", queues.healing_queue)
    ship("elastic-frame", frames.elastic_frame)
    ship("splitting", splitting, in_bench=_has_several_critical_users)
    ship("split-queue", queues.split_queue, in_bench=_has_several_critical_users)
    ship("planned-splitting", channels.planned_splitting, in_bench=_suits_planned_splitting)


def _has_several_critical_users(scenario: Scenario) -> bool:
    return scenario.most_critical > 1


def _is_timed(scenario: Scenario) -> bool:
    return scenario.is_timed


def _has_several_channels(scenario: Scenario) -> bool:
    return scenario.n_channels > 1


def _suits_planned_splitting(scenario: Scenario) -> bool:
    return _has_several_channels(scenario) and _has_several_critical_users(scenario)


def _suits_myopic(scenario: Scenario) -> bool:
    """It is for a single user: two who have collided would move on together for ever."""
    return scenario.n_users == 1 and scenario.occupancy is not None
