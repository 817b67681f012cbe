"""A protocol as a table that a person can read."""

import numpy as np

from macmem_bench.display.tables import text_table
from macmem_bench.display.terminal import paragraph
from macmem_env import Protocol
from macmem_env.plugins import reachable
from macmem_env.symbols import FAILURE, SUCCESS, SYMBOL_NAMES

LEGEND = (
    "The first columns are transmit probabilities, by traffic type. The others give the next state "
    "after each observation: '-' where it cannot occur, and one for each type, between slashes, "
    "where they differ. In a learned state's name, letters are the last observations, oldest "
    "first, and * marks a critical slot. Numbers count since the user's last normal success: idle "
    "slots, f failures, t slots; r is its run."
)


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
    rows = []
    for state, chances, successors in zip(reached.tolist(), *tables, strict=True):
        name = f"{state}: " * numbered + protocol.states[state]
        name += " (start)" * (state == protocol.start)
        moves = (after(chances, successors, heard) for heard in range(n_symbols))
        rows.append([name, *(f"{chance:.4g}" for chance in chances), *moves])
    levels = ["critical"] if n_types == 2 else [f"level {level}" for level in range(1, n_types)]
    return ["state", "normal", *levels, *SYMBOL_NAMES[:n_symbols]], rows


def rules_text(protocol: Protocol) -> str:
    (first, *others), rows = rule_table(protocol)
    made_by = protocol.provenance.get("command")
    title = protocol.name + (f", made by: {made_by}" if made_by else "")
    table = text_table([first, *(f"> {title}" for title in others)], rows)
    return f"{paragraph(title)}\n\n{table}\n\n{paragraph(LEGEND)}"
