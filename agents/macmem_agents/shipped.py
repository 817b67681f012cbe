"""The learned protocols that come with macmem: plain files, each with the command that made it."""

import re
from pathlib import Path

from macmem_env import MacMemError, Protocol, Scenario, load_protocol, register_policy
from macmem_env.scenario import Theta, Users

FOLDER = Path(__file__).parent / "protocols"
FAMILIES = {
    "ppo": "learned: PPO on a 2-slot window",
    "synthesized": "learned: exact gradients on a 2-slot window",
    "evolved": "learned: evolution on a 2-slot window and a count of idle slots",
    "evolved-ring": "learned: the same, under half the limit on access_delay",
}


def files_of(family: str) -> dict[tuple[int, float], Path]:
    """The family's files, by number of users and theta."""
    pattern = re.compile(rf"{family}-n(\d+)-theta([\d.]+)\.json")
    matches = (pattern.fullmatch(path.name) for path in FOLDER.glob("*.json"))
    return {(int(match[1]), float(match[2])): FOLDER / match[0] for match in matches if match}


def register(family: str) -> None:
    def load(
        scenario: Scenario, users: Users | None = None, theta: Theta | None = None
    ) -> Protocol:
        wanted, files = (users or scenario.n_users, theta or scenario.theta), files_of(family)
        if wanted not in files:
            known = "; ".join(f"users={n},theta={level:g}" for n, level in sorted(files))
            raise MacMemError(
                f"none was learned for {wanted[0]} users and theta {wanted[1]:g}; "
                f"name one after a colon: {known}"
            )
        return load_protocol(files[wanted])

    register_policy(
        family,
        load,
        description=FAMILIES[family],
        in_bench=lambda scenario: (scenario.n_users, scenario.theta) in files_of(family),
    )
