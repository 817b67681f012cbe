"""One job, wherever it runs."""

import json
import math
import sys
from base64 import b64encode
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from macmem_agents.learner.learning import learn
from macmem_agents.runs import Result
from macmem_agents.sb3.training import train
from macmem_agents.search.synthesis import synthesize
from macmem_baselines.judging.scorecard import Scorecard
from macmem_bench.ranking.rows import Row
from macmem_bench.sweep.job import Job
from macmem_env.errors import MacMemError
from macmem_env.files.writing import strict_json
from macmem_env.policies.lstm.file import as_bytes
from macmem_env.policies.lstm.model import is_lstm
from macmem_env.policies.protocol import is_protocol
from macmem_env.policies.protocol_file import as_document
from macmem_env.scenarios.model import Scenario

# Plain data: `figures`, `row` and `bench`, and from a trainer its `curve` and perhaps a `protocol`
# or a `network`; or else `error`.
Outcome = dict[str, Any]

_TRAINERS: dict[str, Callable[..., Result]] = {"train": train, "synthesize": synthesize}
_TRAINERS["learn"] = partial(learn, threads=1)  # the other cores have jobs of their own


def work(payload: bytes) -> Outcome:
    """Run a pickled job. A failure is an outcome like any other."""
    try:
        return run_job(cloudpickle.loads(payload))
    except Exception as error:
        return {"error": repr(error)}


def run_job(job: Job) -> Outcome:
    try:
        with threadpool_limits(1), redirect_stdout(sys.stderr):
            return json.loads(strict_json(_run(job)))
    except MacMemError as error:
        return {"error": str(error)}


def _run(job: Job) -> Outcome:
    outcome: Outcome = {}
    policy = job.policy
    extra = {}
    if policy is None:
        result = _TRAINERS[job.kind](job.scenario, seed=job.seed, **job.settings)
        policy = result.policy
        extra = {"inside_limits": result.inside_limits}
        outcome["curve"] = _curve_of(result, job.scenario)
        if is_protocol(policy):
            outcome["protocol"] = as_document(policy.replace(name=job.title))
        elif is_lstm(policy):
            outcome["network"] = b64encode(as_bytes(policy.replace(name=job.title))).decode()
    card = Scorecard.of(job.scenario)
    score = card.score(policy, job.options.replace(seed=job.seed))
    ranked = Row.of(policy, score)
    bench = ranked.to_dict()
    shown = ("method", "learned", "centralised", "beats_paper", "verdict")
    row = {key: bench[key] for key in shown} | extra | ranked.marks()
    figures = score.metrics.figures() | {"live_c_norm": score.live.c_norm} | bench["conduct"]
    served = 0.0 if math.isnan(score.live.c_norm) else score.live.c_norm  # if jammed for good
    lead = served - card.live.c_norm if card.reference else None
    return outcome | {"figures": figures, "row": row, "bench": bench, "live_lead": lead}


def _curve_of(result: Result, scenario: Scenario) -> list[dict[str, Any]]:
    """A run on several tasks has a curve for each. This is that of the task which is most like the
    job's scenario, with its number of users."""
    tasks = [one.scenario or scenario for one in (result, *result.others)]

    def distance(place: int) -> tuple[bool, float]:
        differs = tasks[place].changes().keys() - scenario.changes().keys() - {"n_users"}
        return bool(differs), abs(math.log(tasks[place].n_users / scenario.n_users))

    place = min(range(len(tasks)), key=distance)
    columns = {key: f"{key}/{place + 1}" if place else key for key in result.metrics.on_a_curve()}
    return [
        {"steps": row["steps"], "judged_users": tasks[place].n_users}
        | {key: row[column] for key, column in columns.items() if column in row}
        for row in result.curve
    ]
