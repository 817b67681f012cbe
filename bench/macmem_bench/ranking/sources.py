"""The policies that a user passes to `compare` or `suite`, and the names that they go by."""

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

from macmem_env.errors import MacMemError
from macmem_env.policies.base import Policy
from macmem_env.policies.resolve import PolicyLike, renamed
from macmem_env.scenarios import policy_registry
from macmem_env.scenarios.sources import policy_path

# A single policy, several, or several by the names that they are to have.
PoliciesLike = PolicyLike | Iterable[PolicyLike] | Mapping[str, PolicyLike]

BaselineChoice = bool | Literal["all"]  # none, the short list, or all that fit


class NamedSource(NamedTuple):
    source: PolicyLike
    name: str | None = None  # if the user gave it one

    def apply_name(self, policy: Policy) -> Policy:
        """The policy that was loaded from this source, under its name in results.

        A file or folder whose policy is named like a baseline goes by its path.
        """
        if self.name is not None:
            return renamed(policy, self.name)
        if policy_path(self.source) and policy.name in policy_registry.policies():
            return renamed(policy, str(self.source))
        return policy


def check_baseline_choice(baselines: BaselineChoice) -> None:
    if baselines not in (True, False, "all"):
        raise MacMemError(f"baselines: expected True, False or 'all', got {baselines!r:.60}")


def named_sources(policies: PoliciesLike) -> list[NamedSource]:
    """One source for each policy. A list is several policies here, and not one for each user."""
    if isinstance(policies, Mapping):
        return [NamedSource(source, str(name)) for name, source in policies.items()]
    if isinstance(policies, str) or not isinstance(policies, Iterable):
        return [NamedSource(policies)]
    return [NamedSource(source) for source in policies]
