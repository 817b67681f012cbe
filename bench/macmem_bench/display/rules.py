"""A policy for a person to read: a protocol as rules or as a table, and a network in brief."""

import textwrap
from typing import Any

import numpy as np

from macmem_bench.display.tables import text_table
from macmem_bench.display.terminal import paragraph
from macmem_env.errors import MacMemError
from macmem_env.policies.automata.outline import Outline
from macmem_env.policies.automata.states import reachable
from macmem_env.policies.automata.words import in_words, usual_words
from macmem_env.policies.base import Policy, runs_on
from macmem_env.policies.lstm.model import LSTMPolicy
from macmem_env.policies.protocol import Protocol, is_protocol
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FAILURE, SUCCESS, SYMBOL_NAMES

LEGEND = (
    "The first columns are transmit probabilities, by traffic type. The others give the next state "
    "after each observation: '-' where it cannot occur, and one for each type, between slashes, "
    "where they differ. In a learned state's name, letters are the last observations, oldest "
    "first, and * marks a critical slot. Numbers count since the user's last normal success: idle "
    "slots, f failures, t slots; r is its run."
)
_HOPS = " 'hop' is the probability that a packet leaves the tuned channel."
_BY_TUNING = " Before each slot, a user on channel k goes to the state under 'on k'."
_PLANNED = " Users are split evenly among the channels, and each sends only on its own."
# of rules: past the most, only the first are shown
_MOST_LINES = 100
_FIRST_LINES = 30
_TO_DISTIL = "macmem distil makes a small protocol of it, which can be read and exported"


def require_protocol(policy: Policy) -> Protocol:
    if not is_protocol(policy):
        hint = "" if policy.centralised or policy.uses_identities else f"; {_TO_DISTIL}"
        raise MacMemError(f"{policy.name} is no finite-state protocol, and has no rule table{hint}")
    return policy


def outline_of(protocol: Protocol, scenario: Scenario) -> Outline[Protocol]:
    """Without the observations that cannot occur in the scenario."""
    own = scenario.alphabet if runs_on(protocol, scenario) else protocol.feedback
    idle_hands = {"arrival_rate", "leave_rate"} & scenario.in_force().keys()
    return Outline(protocol, own, may_rest=bool(idle_hands or scenario.functions()))


def rules_text(protocol: Protocol, scenario: Scenario) -> str:
    outline = outline_of(protocol, scenario)
    indent = 2 + max(len(rule.name) for rule in outline.rules[:_MOST_LINES])
    layout: dict[str, Any] = {"subsequent_indent": " " * indent, "break_on_hyphens": False}
    rules = [
        textwrap.wrap(rule.name.ljust(indent) + in_words(outline, rule), 80, **layout)
        for rule in outline.rules[: 1 + _MOST_LINES]
    ]
    ends = np.cumsum(list(map(len, rules)))
    notes = [usual_words(outline)]
    if ends[-1] > _MOST_LINES:
        rules = rules[: 1 + np.searchsorted(ends, _FIRST_LINES)]
        notes.append(f"These are the first {len(rules)} rules. --table prints every state, and ")
        notes[-1] += f"{_TO_DISTIL}."
    size = f"{_counted(len(outline.names), 'state')} in {_counted(len(outline.rules), 'rule')}"
    listed = "\n".join(line for rule in rules for line in rule)
    return "\n\n".join([_title(protocol, size), listed, *map(paragraph, notes)])


def network_text(network: LSTMPolicy) -> str:
    reading = network.reading
    weights = sum(one.size for one in network.tensors.values())
    reads = "its traffic type, its last observation and the type before"
    reads += ", and its queue" * reading.queue
    reads = "the values of a custom observation function" if reading.custom else reads
    hops = " It sends on the tuned channel, or on another at random." * reading.hops
    about = (
        f"Every user runs its own copy, which reads {reads}.{hops} It has no rules to print, but "
    )
    size = f"an LSTM of {network.units} units, with {weights:,} weights"
    return f"{_title(network, size)}\n\n{paragraph(f'{about}{_TO_DISTIL}.')}"


def rule_table(protocol: Protocol, most: int | None = None) -> tuple[list[str], list[list[str]]]:
    """Column titles, and a row for each state that a user can reach, or for the first `most`."""
    n_types, n_symbols = protocol.next.shape[1:]
    reached = np.flatnonzero(reachable(protocol))[:most]
    numbered = max(len(protocol.states[state]) for state in reached) > 8
    labels = [str(i) for i in range(len(protocol.states))] if numbered else protocol.states

    def after(chances: list[float], successors: list[list[int]], heard: int) -> str:
        never = 0 if heard in (SUCCESS, FAILURE) else 1
        states = (own[heard] for own, p in zip(successors, chances, strict=True) if p != never)
        return "/".join(labels[state] for state in dict.fromkeys(states)) or "-"

    tables = (part[reached].tolist() for part in (protocol.transmit, protocol.next))
    tuned = np.zeros((len(labels), 0), int) if protocol.by_tuning is None else protocol.by_tuning
    rows = []
    for state, chances, successors in zip(reached.tolist(), *tables, strict=True):
        name = f"{state}: " * numbered + protocol.states[state]
        name += " (start)" * (state == protocol.start)
        moves = (after(chances, successors, heard) for heard in range(n_symbols))
        acts = [f"{chance:.4g}" for chance in chances]
        if protocol.hops is not None:
            acts.append("/".join(dict.fromkeys(f"{1 - x:.2g}" for x in protocol.hops[state, :, 0])))
        rows.append([name, *acts, *moves, *(labels[other] for other in tuned[state])])
    levels = ["critical"] if n_types == 2 else [f"level {level}" for level in range(1, n_types)]
    channels = (f"on {tuning + 1}" for tuning in range(tuned.shape[1]))
    return [
        "state",
        "normal",
        *levels,
        *["hop"] * (protocol.hops is not None),
        *SYMBOL_NAMES[:n_symbols],
        *channels,
    ], rows


def table_text(protocol: Protocol) -> str:
    (first, *others), rows = rule_table(protocol)
    table = text_table([first, *(f"> {title}" for title in others)], rows)
    legend = LEGEND + _HOPS * (protocol.hops is not None)
    legend += _BY_TUNING * (protocol.by_tuning is not None) + _PLANNED * protocol.planned
    return f"{_title(protocol, _counted(len(rows), 'state'))}\n\n{table}\n\n{paragraph(legend)}"


def _title(policy: Protocol | LSTMPolicy, size: str) -> str:
    made_by = policy.provenance.get("command")
    return paragraph(f"{policy.name}: {size}" + (f", made by: {made_by}" if made_by else ""))


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"
