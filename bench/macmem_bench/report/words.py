"""A verdict as a sentence."""

from macmem_bench.comparison import Row
from macmem_bench.text import number
from macmem_env import Metrics

_FAULTS = {
    "d_crit": "delays critical messages more",
    "f_norm": "lets one user keep the channel longer",
    "access_delay": "makes users wait longer for a turn",
}


def in_words(row: Row, reference: Metrics | None) -> str:
    verdict = row.verdict

    def against(key: str) -> str:
        return f"{number(row.metrics[key])} against {number(reference[key])}" if reference else ""

    if row.policy.centralised:
        return "Centralised: it needs a shared clock or more than its own observations."
    if reference is None:
        return "No verdict: the paper's enhanced protocol cannot run here."
    if row.metrics is reference:
        return "The paper's best protocol, which sets the limits."
    if verdict.beats_paper:
        return (
            f"Beats the paper: it uses the channel more ({against('c_norm')}) inside every limit."
        )
    if verdict.breaks:
        faults = (f"{_FAULTS[key]} ({key} {against(key)})" for key in verdict.breaks)
        return f"Breaks a limit: it {' and '.join(faults)}."
    if verdict.text.startswith("too close"):
        return f"Too close to call: the intervals overlap for {', '.join(verdict.unclear)}."
    return f"Breaks no limit, but does not use the channel more ({against('c_norm')})."
