"""One job, wherever it runs."""

import json
import math
import sys
from contextlib import redirect_stdout
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from macmem_agents import synthesize, train
from macmem_baselines.judging.scorecard import Scorecard
from macmem_bench.ranking.rows import Row
from macmem_bench.sweep.job import Job
from macmem_env import MacMemError
from macmem_env.plugins import is_protocol
from macmem_env.storage import as_document, strict_json

Outcome = dict[str, Any]  # plain data: `figures`, `row`, `bench`, perhaps `protocol`; or `error`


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
    policy, extra, outcome = job.policy, {}, {}
    if policy is None:
        learn = train if job.kind == "train" else synthesize
        result = learn(job.scenario, seed=job.seed, **job.settings)
        policy, extra = result.policy, {"inside_limits": result.inside_limits}
        if is_protocol(policy):
            outcome["protocol"] = as_document(policy.replace(name=job.name))
    card = Scorecard.of(job.scenario)
    score = card.score(policy, job.options.replace(seed=job.seed))
    bench = Row.of(policy, score).to_dict()
    shown = ("method", "learned", "centralised", "beats_paper", "verdict")
    row = {key: bench[key] for key in shown} | extra
    figures = score.metrics.figures() | {"live_c_norm": score.live.c_norm} | bench["conduct"]
    served = 0.0 if math.isnan(score.live.c_norm) else score.live.c_norm  # if jammed for good
    lead = served - card.live.c_norm if card.reference else None
    return outcome | {"figures": figures, "row": row, "bench": bench, "live_lead": lead}
