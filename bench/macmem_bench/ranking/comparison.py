"""Ranking policies against the baselines and the paper."""

import html
import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

from threadpoolctl import threadpool_limits

from macmem_baselines.judging.criteria import Criteria, carries_its_load
from macmem_baselines.judging.reference import PAPER, criteria_without_reference, load_reference
from macmem_baselines.judging.scorecard import Scorecard
from macmem_bench.display.text import UniqueNames
from macmem_bench.ranking.rows import Ranking, RankingRow
from macmem_bench.ranking.sources import (
    BaselineChoice,
    PoliciesLike,
    check_baseline_choice,
    named_sources,
)
from macmem_bench.ranking.terminal import ranking_text
from macmem_env.errors import MacMemError
from macmem_env.files.paths import shareable
from macmem_env.files.reading import header
from macmem_env.metrics.notebook import Tabular
from macmem_env.metrics.result import Metrics
from macmem_env.policies.base import Policy
from macmem_env.policies.protocol import is_protocol
from macmem_env.policies.recorded import scenario_for
from macmem_env.policies.resolve import PolicyLike, load_policy, renamed
from macmem_env.runtime.jit import CORES
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.runtime.progress import progress_task
from macmem_env.scenarios import policy_registry
from macmem_env.scenarios.loading import ScenarioLike, verdict_fields
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.plugins import OWN_GROUP
from macmem_env.simulation.options import EvaluationOptions

VERSION = 4  # of the `bench` format; its verdict fits the scenario, and may count time

MakeRow = Callable[[Policy], RankingRow]

_MAX_THREADS = 4  # of one simulation

# Policies whose aims agree to this many digits are ranked by their aim under live traffic.
_WINNER_DIGITS = 3
_OTHER_DIGITS = 9


@dataclass(frozen=True)
class Comparison(Ranking, Tabular):
    """The ranking that `compare` returns. Print it for the table.

    Winners come first, then policies that break no limit, then those that break one, then
    centralised ones. Within each group, the order is by the `aim`. Without a verdict, only the
    aim counts.

    Attributes:
        scenario: The scenario in which the policies were ranked.
        seed: The seed of the simulations.
        rows: A row for each policy, with its `policy`, `metrics`, `live` metrics, `verdict`, and
            its safety metrics in `conduct`. Without a verdict, `live` is None.
        skipped: The reason for each baseline that could not run.
        reference: The name of the policy that the others are judged against, if any.
        is_short: Whether it has the short list of baselines, of which its text says little.

    Example:
        >>> import macmem
        >>> ranking = macmem.compare(["aloha"], {"n_users": 2}, baselines=False, slots=20_000)
        >>> ranking.reference, ranking.aim
        ('enhanced', 'c_norm')
        >>> aloha = ranking.rows[-1]
        >>> round(aloha.metrics.c_norm, 3), aloha.verdict.beats_paper
        (0.5, False)
    """

    def to_dict(self) -> dict[str, Any]:
        """The object that `macmem bench --json` prints."""
        return header("bench", VERSION) | {
            "rows": [row.to_dict() for row in self.rows],
            "aim": self.aim,
            "limits": dict(self.criteria.given),
            "reference": self.reference,
            "skipped": self.skipped,
            "scenario": self.scenario.record(),
            "seed": self.seed,
        }

    def records(self) -> list[dict[str, Any]]:
        """A row for each policy, with the metrics of the ranking and the verdict."""
        return [row.record(self.headlines) for row in self.rows]

    def explain(self) -> str:
        """The table, and then every metric of each verdict with its interval and its limit."""
        return ranking_text(self, explain=True)

    def __str__(self) -> str:
        return ranking_text(self)

    def _repr_html_(self) -> str:
        from macmem_bench.display.plotting import canvas, data_url, rendered
        from macmem_bench.ranking.trade_off import TradeOff

        if not self.has_verdict:
            return super()._repr_html_()
        trade_off = TradeOff(self)
        with canvas() as figure:
            trade_off.draw(figure.subplots(), close_up=False)
            url = data_url("png", rendered(figure, "png"))
        image = f'<img src="{url}" alt="{html.escape(trade_off.title)}" width="600">'
        return super()._repr_html_() + image


@ignoring_underflow
def compare(
    policies: PoliciesLike = (),
    scenario: ScenarioLike = None,
    *,
    baselines: BaselineChoice = True,
    verdict: bool = True,
    aim: str | None = None,
    limits: Mapping[str, float | None] | None = None,
    reference: PolicyLike | None = None,
    method: Literal["auto", "exact", "simulate"] = "auto",
    seed: int = 0,
    slots: int | None = None,
    distribution: bool = False,
    trust: bool = False,
) -> Comparison:
    """Rank policies by the full verdict, or only by one metric.

    Args:
        policies: Each is anything that `load_policy` takes. A mapping gives them their names.
        scenario: Anything that `load_scenario` takes. The default is the scenario that the saved
            policies among them record, or else the paper's.
        baselines: Whether to add the policies that you have registered, and a short list of
            baselines. With `"all"`, every baseline and shipped agent that fits is added. For a
            verdict, the reference and the paper's `enhanced` always are.
        verdict: Whether to judge the policies. Without that, each takes as long as `evaluate`.
        aim: The metric that "better" means, and by which the ranking is sorted. It may be any with
            a direction, such as one of your own model. By default it is the scenario's.
        limits: The worst value that a winner may have, for any metrics by their keys. One takes
            the place of the limit that the reference would set on that metric.
        reference: The policy to beat, in place of the one that fits the scenario.
        method: How to get the quiet metrics, as in `evaluate`. Live metrics are always simulated.
        seed: The seed of the simulations.
        slots: The measured length of the quiet and the live simulation, but not those of safety.
        distribution: Whether to add the distribution of the critical delay.
        trust: Whether a saved SB3 model may bring classes of its own, which runs its code.

    Returns:
        The ranking, with the best policy first.

    Example:
        >>> import macmem
        >>> policies = {"mine": "aloha:p=0.5"}
        >>> ranking = macmem.compare(policies, {"n_users": 2}, baselines=False, slots=20_000)
        >>> [(row.policy.name, row.verdict.kind) for row in ranking.rows]
        [('enhanced', 'ref'), ('mine', 'breaks')]

        Any metric can decide the order, with a verdict or without one.

        >>> policies = ["aloha", "priority-aloha"]
        >>> options = {"baselines": False, "verdict": False, "aim": "d_crit"}
        >>> [row.policy.name for row in macmem.compare(policies, {"n_users": 2}, **options).rows]
        ['priority-aloha', 'aloha']
    """
    check_baseline_choice(baselines)
    if not verdict:
        refuse_without_verdict(limits=limits, reference=reference)
    changes = verdict_fields(aim=aim, limits=limits, reference=reference)
    sources = named_sources(policies)
    scenario = scenario_for([named.source for named in sources], scenario, **changes)
    criteria_without_reference(scenario)  # which refuses a wrong key before any work
    options = EvaluationOptions(
        method=method,
        seed=seed,
        slots=slots,
        threads=min(CORES, _MAX_THREADS),
        distribution=distribution,
    )
    requested = [
        named.apply_name(load_policy(named.source, scenario, trust=trust)) for named in sources
    ]

    scorecard = None
    make_row: MakeRow
    if verdict:
        scorecard = _scorecard_for(scenario, options, trust=trust)
        make_row = partial(_judged_row, scorecard=scorecard, options=options)
    else:
        make_row = partial(RankingRow.without_verdict, scenario=scenario, options=options)

    baseline_names = _baseline_names(scenario, baselines, with_paper=verdict)
    if not (requested or baseline_names):
        raise MacMemError("there is nothing to rank; name a policy")

    # BLAS is limited out here, since two threads that each restore its setting could cross.
    with threadpool_limits(limits=1, user_api="blas"):
        rows, skipped = _make_rows(requested, baseline_names, scenario, make_row, scorecard)
    if not rows:
        raise MacMemError(next(iter(skipped.values())))

    reference_name = scorecard.reference.name if scorecard and scorecard.reference else None
    unsorted = Comparison(
        scenario,
        seed,
        tuple(_with_unique_names(rows)),
        skipped,
        reference_name,
        is_short=bool(baselines) and baselines != "all",
    )
    ranked = sorted(unsorted.rows, key=partial(_sort_key, criteria=unsorted.criteria))
    return replace(unsorted, rows=tuple(ranked))


def refuse_without_verdict(**settings: Any) -> None:
    """Refuse any of these settings that is given, since only a verdict would use it."""
    for name, value in settings.items():
        if value:
            raise MacMemError(f"{name}: only a verdict uses it; leave it out, or ask for a verdict")


def _scorecard_for(scenario: Scenario, options: EvaluationOptions, *, trust: bool) -> Scorecard:
    if scenario.reference is not None:
        scenario = scenario.replace(reference=load_reference(scenario, trust=trust))
    if options.method == "exact":  # the reference may have no exact metrics
        options = options.replace(method="auto")
    return Scorecard(scenario, options)


def _judged_row(policy: Policy, scorecard: Scorecard, options: EvaluationOptions) -> RankingRow:
    return RankingRow.from_score(policy, scorecard.score(policy, options))


def _baseline_names(
    scenario: Scenario, baselines: BaselineChoice, *, with_paper: bool
) -> list[str]:
    """The registered policies to add to a ranking. Any baselines include the paper's protocol."""
    paper = PAPER if scenario.n_channels == 1 else "enhanced-split"
    if not baselines:
        return [paper] if with_paper else []

    names = []
    for name, entry in policy_registry.policies().items():
        is_wanted = baselines == "all" or entry.in_short_list(scenario)
        if name == paper or (is_wanted and entry.in_bench(scenario)):
            names.append(name)
    return names


def _make_rows(
    requested: list[Policy],
    baseline_names: list[str],
    scenario: Scenario,
    make_row: MakeRow,
    scorecard: Scorecard | None,
) -> tuple[list[RankingRow], dict[str, str]]:
    """The rows in no special order, and the reason for each baseline that cannot run."""
    rows = []
    skipped = {}
    total = len(requested) + len(baseline_names)
    with progress_task("ranking") as report_progress:
        if scorecard and scorecard.reference and scorecard.reference_score:
            reference = scorecard.reference
            rows.append(RankingRow.from_score(reference, scorecard.reference_score))
            requested = [policy for policy in requested if not scorecard.is_reference(policy)]
            baseline_names = [name for name in baseline_names if name != reference.name]

        for done, policy in enumerate(requested):
            report_progress(done / total, policy.name)
            rows.append(replace(make_row(policy), requested=True))

        outcomes = _baseline_rows(baseline_names, scenario, make_row)
        for done, (name, outcome) in enumerate(outcomes, start=len(requested)):
            report_progress(done / total, name)
            if isinstance(outcome, MacMemError):
                skipped[name] = shareable(str(outcome))
            else:
                is_own = policy_registry.find_policy(name).group == OWN_GROUP
                rows.append(replace(outcome, requested=is_own))
    return rows, skipped


def _baseline_rows(
    names: list[str], scenario: Scenario, make_row: MakeRow
) -> Iterator[tuple[str, RankingRow | MacMemError]]:
    """Each baseline's name with its row, or with the reason why it cannot run.

    Protocols spend their time in compiled code, so a second thread measures them. This thread runs
    the other policies, and any code of the user's.
    """

    def row_or_error(policy: Policy) -> RankingRow | MacMemError:
        try:
            return make_row(policy)
        except MacMemError as error:
            return error

    use_second_thread = CORES > 1 and scenario.is_plain_data() and not scenario.groups
    second_thread = ThreadPoolExecutor(max_workers=1)
    futures = {}
    for_this_thread = {}
    try:
        for name in names:
            try:
                # With a colon, it is the registered policy even if a folder has that name too.
                policy = load_policy(f"{name}:", scenario)
            except MacMemError as error:
                yield name, error
                continue
            if use_second_thread and is_protocol(policy):
                futures[name] = second_thread.submit(row_or_error, policy)
            else:
                for_this_thread[name] = policy

        for name, policy in for_this_thread.items():
            yield name, row_or_error(policy)
        for name, future in futures.items():
            yield name, future.result()
    finally:
        second_thread.shutdown(cancel_futures=True)


def _with_unique_names(rows: list[RankingRow]) -> list[RankingRow]:
    """Merge rows of the same name and metrics, and number other namesakes."""
    names = UniqueNames()
    unique: dict[str, RankingRow] = {}
    baselines_first = sorted(rows, key=lambda row: row.requested)  # so that they keep their names
    for row in baselines_first:
        identity = f"{row.policy.name} {row.metrics.figures()}"
        if identity in unique:
            unique[identity] = replace(unique[identity], requested=True)
            continue

        name = names.add(row.policy.name)
        if name != row.policy.name:
            row = replace(row, policy=renamed(row.policy, name))
        unique[identity] = row
    return list(unique.values())


def _sort_key(row: RankingRow, criteria: Criteria) -> tuple[float, ...]:
    """The key that puts the best row first."""

    def loss(metrics: Metrics) -> float:
        value = -criteria.sign(criteria.aim) * metrics[criteria.aim]
        return math.inf if math.isnan(value) else value

    if row.live is None:  # there is no verdict
        # The packets that a policy loses do not count in the delay of the others.
        loses_packets = criteria.aim == "packet_delay" and not carries_its_load(row.metrics.extras)
        return loses_packets, loss(row.metrics)

    digits = _WINNER_DIGITS if row.verdict.beats_paper else _OTHER_DIGITS
    return (
        not row.is_judged,
        bool(row.verdict.breaks),
        not row.verdict.beats_paper,
        float(f"{loss(row.metrics):.{digits}g}"),
        loss(row.live),
        -row.live.c_norm,
    )
