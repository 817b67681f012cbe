"""One job, wherever it runs."""

import json
import sys
from contextlib import redirect_stdout
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from macmem_agents import synthesize, train
from macmem_bench.comparison import reference_metrics, verdict_for
from macmem_bench.sweep.plan import Job
from macmem_env import MacMemError, Protocol, evaluate
from macmem_env.files import strict_json
from macmem_env.policies.protocol_file import as_document

Outcome = dict[str, Any]  # plain data: `figures`, `row` and perhaps `protocol`, or else `error`


def work(payload: bytes) -> Outcome:
    """Run a pickled job. A failure is an outcome like any other."""
    try:
        with threadpool_limits(1), redirect_stdout(sys.stderr):
            return json.loads(strict_json(_run(cloudpickle.loads(payload))))
    except Exception as error:
        return {"error": str(error) if isinstance(error, MacMemError) else repr(error)}


def _run(job: Job) -> Outcome:
    policy, extra, outcome = job.policy, {}, {}
    if policy is None:
        result = (train if job.kind == "train" else synthesize)(
            job.scenario, seed=job.seed, **job.settings
        )
        policy, extra = result.policy, {"inside_limits": result.inside_limits}
        if isinstance(policy, Protocol):
            outcome["protocol"] = as_document(policy.replace(name=job.name))
    metrics = evaluate(policy, job.scenario, method=job.method, seed=job.seed, slots=job.slots)
    verdict = verdict_for(policy, metrics, reference_metrics(job.scenario, job.seed))
    kinds = {"learned": policy.learned, "centralised": policy.centralised}
    row = {"method": metrics.method, **kinds, "beats_paper": verdict.beats_paper, **extra}
    return outcome | {"figures": metrics.figures(), "row": row}
