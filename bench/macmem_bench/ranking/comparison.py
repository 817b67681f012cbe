"""Ranking policies against the baselines and the paper."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any

from threadpoolctl import threadpool_limits

from macmem_baselines.judging.scorecard import PAPER, Scorecard
from macmem_bench.ranking.rows import Ranking, Row
from macmem_bench.ranking.terminal import ranking
from macmem_env.errors import MacMemError
from macmem_env.files.paths import shareable
from macmem_env.files.reading import header
from macmem_env.metrics.definitions import sign_of
from macmem_env.metrics.notebook import Tabular
from macmem_env.policies.base import Policy
from macmem_env.policies.protocol import is_protocol
from macmem_env.policies.recorded import scenario_for
from macmem_env.policies.resolve import load_policy, renamed
from macmem_env.runtime.jit import CORES
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.runtime.progress import progress_task
from macmem_env.scenarios import registry
from macmem_env.scenarios.loading import ScenarioLike
from macmem_env.scenarios.sources import policy_path
from macmem_env.simulation.options import EvaluationOptions

VERSION = 3  # whose verdict also asks for `delay_tail`, `share_lasting` and recovery


@dataclass(frozen=True)
class Comparison(Ranking, Tabular):
    """A ranking. Print it for the table.

    Winners come first, then policies that break no limit, then those that break one, then
    centralised ones. Within each, the order is by `c_norm`, or by `d_crit` where that is the aim.

    Attributes:
        scenario: Where they were ranked.
        seed: Of the simulations.
        rows: Each has `policy`, `metrics`, `live` metrics, `verdict`, and the further metrics of
            the verdict in `conduct`.
        skipped: The reason for each baseline that could not run.
        reference: The name of the policy that the others are judged against, if any.
    """

    def to_dict(self) -> dict[str, Any]:
        """The object that `macmem bench --json` prints."""
        return header("bench", VERSION) | {
            "rows": [row.to_dict() for row in self.rows],
            "reference": self.reference,
            "skipped": self.skipped,
            "scenario": self.scenario.record(),
            "seed": self.seed,
        }

    def records(self) -> list[dict[str, Any]]:
        """A row for each policy, with the metrics of the ranking and the verdict."""
        return [row.record() for row in self.rows]

    def explain(self) -> str:
        """The table, and then every metric of each verdict with its interval and its limit."""
        return ranking(self, figures=True)

    def __str__(self) -> str:
        return ranking(self)

    def _repr_html_(self) -> str:
        from macmem_bench.display.plotting import canvas, embedded, rendered
        from macmem_bench.ranking import trade_off

        with canvas() as figure:
            frontier = trade_off.paper_frontier(self.scenario)
            trade_off.draw(figure.subplots(), self.rows, frontier, False)
            picture = embedded("png", rendered(figure, "png"))
        image = f'<img src="{picture}" alt="c_norm against d_crit" width="600">'
        return super()._repr_html_() + image


@ignoring_underflow
def compare(
    policies: Iterable[Any] | Mapping[str, Any] = (),
    scenario: ScenarioLike = None,
    *,
    baselines: bool = True,
    method: str = "auto",
    seed: int = 0,
    slots: int | None = None,
    distribution: bool = False,
    trust: bool = False,
) -> Comparison:
    """Rank policies by the full verdict.

    Args:
        policies: Each is anything that `load_policy` takes. A mapping gives them their names.
        scenario: Anything that `load_scenario` takes. By default, that which the saved policies
            among them record, or else the paper's.
        baselines: Whether to add the baselines and the shipped agents that fit the scenario.
            The reference is always added.
        method: As for `evaluate`. Live metrics are always simulated.
        seed: Of the simulations.
        slots: The measured length of each simulation.
        distribution: Whether to add the distribution of the critical delay.
        trust: Whether a saved SB3 model may bring classes of its own, which runs its code.
    """
    given = entries(policies)
    setting = scenario_for([source for _, source in given], scenario)
    threads = min(CORES, 4)
    options = EvaluationOptions(seed=seed, slots=slots, threads=threads, distribution=distribution)
    options = options.replace(method=method)
    own = [named(load_policy(one, setting, trust=trust), name, one) for name, one in given]
    exact = options.method == "exact"  # the reference may have no exact metrics
    card = Scorecard(setting, options.replace(method="auto") if exact else options)
    skipped = {}
    # BLAS is limited out here, since two threads that each restore its setting could cross.
    with progress_task("ranking") as report, threadpool_limits(1, "blas"):
        reference = card.reference
        standard = card.standard
        rows = [Row.of(reference, standard)] if reference and standard else []
        known = registry.policies().items()
        paper = PAPER if setting.n_channels == 1 else "enhanced-split"
        wanted = [n for n, one in known if n == paper or (baselines and one.in_bench(setting))]
        share = 1 / (len(own) + len(wanted))
        for done, policy in enumerate(own):
            report(done * share, policy.name)
            if not card.is_reference(policy):
                rows.append(Row.of(policy, card.score(policy, options), own=True))
        others = [name for name in wanted if not (reference and name == reference.name)]
        for done, (name, row) in enumerate(_baseline_rows(others, card, options), len(own)):
            report(done * share, name)
            if isinstance(row, Row):
                rows.append(row)
            else:
                skipped[name] = shareable(row)
    if not rows:
        raise MacMemError(next(iter(skipped.values())))
    ranked = sorted(_with_distinct_names(rows), key=lambda row: _rank(row, card.aim))
    return Comparison(setting, seed, tuple(ranked), skipped, reference.name if reference else None)


def _baseline_rows(
    names: list[str], card: Scorecard, options: EvaluationOptions
) -> Iterator[tuple[str, Row | str]]:
    """Each one's row, or why it cannot run. Protocols spend their time in compiled code, so a
    second thread judges them while this one runs the others, and any code of a user's own."""

    def row_of(name: str, policy: Policy) -> tuple[str, Row | str]:
        try:
            return name, Row.of(policy, card.score(policy, options))
        except MacMemError as reason:
            return name, str(reason)

    compiled = CORES > 1 and card.scenario.is_plain_data() and not card.scenario.groups
    pool = ThreadPoolExecutor(1)
    beside = []
    here = []
    try:
        for name in names:
            try:
                policy = load_policy(f"{name}:", card.scenario)  # and no folder of that name
            except MacMemError as reason:
                yield name, str(reason)
                continue
            if compiled and is_protocol(policy):
                beside.append(pool.submit(row_of, name, policy))
            else:
                here.append((name, policy))
        yield from starmap(row_of, here)
        yield from (future.result() for future in beside)
    finally:
        pool.shutdown(cancel_futures=True)


def entries(policies: Any) -> list[tuple[str | None, Any]]:
    """Each of a user's policies, with the name that was given to it, if any."""
    if isinstance(policies, Mapping):
        return [(str(name), source) for name, source in policies.items()]
    single = isinstance(policies, str) or not isinstance(policies, Iterable)
    return [(None, source) for source in ([policies] if single else policies)]


def named(policy: Policy, name: str | None, source: Any) -> Policy:
    """A file or folder whose policy is named like a baseline goes by its path."""
    if name is None and policy_path(source) and policy.name in registry.policies():
        name = str(source)
    return policy if name is None else renamed(policy, name)


def _with_distinct_names(rows: list[Row]) -> list[Row]:
    """Drop repeats, and number namesakes. Baselines keep their names."""
    seen: Counter[str] = Counter()
    kept: dict[str, Row] = {}
    for row in sorted(rows, key=lambda row: row.own):
        name = row.policy.name
        if (key := f"{name} {row.metrics.figures()}") in kept:
            kept[key] = replace(kept[key], own=True)
            continue
        seen[name] += 1
        numbered = replace(row, policy=renamed(row.policy, f"{name} ({seen[name]})"))
        kept[key] = numbered if seen[name] > 1 else row
    return list(kept.values())


def _rank(row: Row, aim: str) -> tuple[Any, ...]:
    worth = sign_of(aim) * row.metrics[aim]
    worth = -math.inf if math.isnan(worth) else round(worth, 3 if row.verdict.beats_paper else 9)
    standing = (not row.is_judged, bool(row.verdict.breaks), not row.verdict.beats_paper)
    return *standing, -worth, -row.live.c_norm
