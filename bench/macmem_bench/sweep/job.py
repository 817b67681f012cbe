"""One job, and the name under which its result is stored."""

import hashlib
import pickle
import secrets
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal

from macmem_env.errors import MacMemError
from macmem_env.files.fingerprint import fingerprint
from macmem_env.files.paths import shareable
from macmem_env.files.writing import strict_json
from macmem_env.policies.base import Policy
from macmem_env.policies.protocol import Protocol, is_protocol
from macmem_env.policies.resolve import load_policy
from macmem_env.scenarios.model import ROLES, Scenario
from macmem_env.scenarios.registry import policy_named
from macmem_env.simulation.options import EvaluationOptions

_DIGITS = 6  # of a table in a key, since an optimised parameter differs between machines
_ALWAYS = {name for name, role in ROLES.items() if role.always_in_key}
_PLAIN = "features", False  # which earlier releases left out of a key, as their default


@dataclass(frozen=True)
class Job:
    """All that a worker needs, so that it reads no file of the driver's."""

    cell: dict[str, Any]  # the grid's values
    name: str  # as the user gave it
    scenario: Scenario
    options: EvaluationOptions
    kind: Literal["evaluate", "learn", "train", "synthesize"] = "evaluate"
    settings: dict[str, Any] = field(default_factory=dict)
    policy: Policy | None = None
    fault: str | None = None  # why the job cannot be run
    custom: tuple[Any, ...] = ()  # what is part of the work, and is not known by its name
    seed: int = 0
    key: str = ""  # changes with whatever could change the result
    former_keys: tuple[str, ...] = ()  # under which earlier releases stored the same work
    title: str = ""  # its name in results

    def among_groups(self, trust: bool = False) -> "Job":
        """The job with the policies of its scenario's groups loaded."""
        groups = self.scenario.groups
        scenario = self.scenario
        loaded = [
            group.replace(policy=load_policy(group.policy, scenario, trust=trust))
            for group in groups
        ]
        custom = (loaded[i].policy for i, given in enumerate(groups) if not _ours(given.policy))
        return replace(self, scenario=scenario.replace(groups=loaded), custom=tuple(custom))

    def evaluating(self, source: Any, trust: bool = False) -> "Job":
        """The job that evaluates a policy, under the job's name or else under its own."""
        try:
            policy = load_policy(source, self.scenario, trust=trust)
        except MacMemError as error:
            return replace(self, fault=str(error))
        known = _ours(source) and self.name in ("", source, source.removesuffix(":"), policy.name)
        return replace(self, policy=policy, custom=(*self.custom, *[policy] * (not known)))

    def for_seeds(self, seeds: Sequence[int]) -> list["Job"]:
        """A job for each seed, with its key. Without custom parts, that is the first release's."""
        scenario = self.scenario
        options = self.options
        custom = list(self.custom)
        named_fields = scenario.changes().keys() | _ALWAYS
        settings = {key: value for key, value in self.settings.items() if (key, value) != _PLAIN}
        tables = tables_of([self.policy, *(group.policy for group in scenario.groups)])
        custom += [parts] if (parts := scenario.functions()) else []
        if scenario.round_slots and scenario.most_critical > 1:
            custom.append("whole rounds")  # which earlier releases ended with a single message
        if scenario.durations and scenario.n_channels > 1:
            custom.append("time on each channel")  # which earlier releases pooled
        # Work that cannot be told from other work gets a name that no other run has.
        digest = [fingerprint(custom) or secrets.token_hex()] if custom else []

        def keys(record: dict[str, Any], extra: list[str]) -> list[str]:
            fields = {key: value for key, value in record.items() if key in named_fields}
            before = strict_json([fields, self.name])[:-1]
            work = strict_json([self.kind, settings, options.method, options.slots])
            parts = ", ".join([*map(_text_of, tables), *map(strict_json, extra)])
            after = f"{work[:-1]}, [{parts}]]"
            texts = (f"{before}, {seed}, {after[1:]}" for seed in seeds)
            return [hashlib.sha256(text.encode()).hexdigest()[:20] for text in texts]

        record = scenario.record()
        with_paths = scenario.record_with(str)
        columns = [keys(record, digest)]
        if with_paths != record:
            columns.append(keys(with_paths, digest))
        if custom and all(map(_known_by_tables, custom)):
            columns.append(keys(with_paths, []))
        return [
            replace(self, seed=seed, key=key, former_keys=tuple(former))
            for seed, key, *former in zip(seeds, *columns, strict=True)
        ]

    def __str__(self) -> str:
        values = {**self.cell, "seed": self.seed}
        return " ".join([self.title, *(f"{key}={value}" for key, value in values.items())])


def titles_of(names: Sequence[str]) -> list[str]:
    """Without absolute paths, and numbered where that leaves namesakes."""
    seen: Counter[str] = Counter()
    titles = []
    for name in map(shareable, names):
        seen[name] += 1
        titles.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return titles


def tables_of(policies: Sequence[Any]) -> list[Any]:
    return [
        (p.transmit.round(_DIGITS), p.next, p.start, *_radio_of(p))
        for p in policies
        if is_protocol(p)
    ]


def _radio_of(protocol: Protocol) -> tuple[Any, ...]:
    """Nothing for one that picks no channels, so that its key is that of earlier releases."""
    return (protocol.hops, protocol.by_tuning, protocol.planned) if protocol.picks_channels else ()


def _text_of(tables: tuple[Any, ...]) -> str:
    """As JSON, which for a large protocol is slow, and the same in each of its scenarios."""
    return _unpickled_as_json(pickle.dumps(tables))


@lru_cache(4)
def _unpickled_as_json(own: bytes) -> str:
    return strict_json(pickle.loads(own))


def _ours(source: Any) -> bool:
    """Whether it names a policy of macmem's own, which stays what it is."""
    entry = policy_named(source) if isinstance(source, str) else None
    home = getattr(entry and entry.factory, "__module__", "")
    return home.startswith(("macmem_baselines.", "macmem_agents."))


def _known_by_tables(part: Any) -> bool:
    """Whether it is a protocol of which rounding makes no choice certain."""
    if type(part) is not Protocol or not is_protocol(part):
        return False
    return bool(((part.transmit.round(_DIGITS) % 1 == 0) == (part.transmit % 1 == 0)).all())
