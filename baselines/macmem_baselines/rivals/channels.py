"""Rivals for several channels."""

from macmem_baselines.designs.splitting import splitting
from macmem_baselines.paper.protocols import Bound, enhanced
from macmem_env.files.validation import Probability
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.model import Scenario, Theta, Users
from macmem_env.symbols import FAILURE


def myopic(scenario: Scenario) -> Protocol:
    """always transmits, and moves to the next channel after a failure"""
    return build_protocol(
        "myopic",
        "stay",
        lambda _state, _critical: 1.0,
        lambda _state, _critical, heard: "move" if heard == FAILURE else "stay",
        hops=lambda state, _critical: (0, 1) if state == "move" else (1,),
    )


def enhanced_split(
    scenario: Scenario,
    q: Probability | None = None,
    r: Probability | None = None,
    bound: Bound = 5,
    theta: Theta | None = None,
    estimated_users: Users | None = None,
) -> Protocol:
    """enhanced, on a planned even split of the users among the channels"""
    own = enhanced(scenario, q, r, bound, theta, estimated_users=estimated_users)
    return _planned(own, "enhanced-split", scenario)


def planned_splitting(scenario: Scenario) -> Protocol:
    """splitting, on a planned even split of the users among the channels"""
    return _planned(splitting(scenario), "planned-splitting", scenario)


def _planned(protocol: Protocol, name: str, scenario: Scenario) -> Protocol:
    return protocol.replace(name=name, planned=scenario.n_channels > 1)
