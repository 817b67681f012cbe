"""A protocol as a table that a person can read."""

from macmem_env import Protocol
from macmem_env.symbols import FAILURE, SUCCESS, SYMBOL_NAMES


def rule_table(protocol: Protocol) -> tuple[list[str], list[list[str]]]:
    """Column titles, and a row for each state that a user can reach.

    A row has the transmit probabilities and the next state after each observation that can
    occur. Where a critical user goes elsewhere, its next state follows a slash.
    """
    symbols = range(protocol.next.shape[2])

    def successors(state: int, heard: int) -> list[int]:
        sent = heard in (SUCCESS, FAILURE)
        possible = [z for z in range(2) if protocol.transmit[state, z] != (0 if sent else 1)]
        return list(dict.fromkeys(int(protocol.next[state, z, heard]) for z in possible))

    reached, waiting = {protocol.start}, [protocol.start]
    while waiting:
        state = waiting.pop()
        new = {after for heard in symbols for after in successors(state, heard)} - reached
        reached |= new
        waiting += new
    numbered = max(len(protocol.states[state]) for state in reached) > 8
    labels = [str(i) for i in range(len(protocol.states))] if numbered else protocol.states
    rows = [
        [
            f"{state}: " * numbered
            + protocol.states[state]
            + " (start)" * (state == protocol.start),
            *(f"{chance:.4g}" for chance in protocol.transmit[state]),
            *("/".join(labels[after] for after in successors(state, y)) or "-" for y in symbols),
        ]
        for state in sorted(reached)
    ]
    return ["state", "normal", "critical", *(SYMBOL_NAMES[y] for y in symbols)], rows


LEGEND = (
    "normal and critical are transmit probabilities. The other columns give the next state after "
    "each observation: '-' where it cannot occur, and normal/critical where they differ. In a "
    "learned state's name, letters are the last observations, oldest first, * marks a critical "
    "slot, and a number counts idle slots since the user's last normal success."
)
