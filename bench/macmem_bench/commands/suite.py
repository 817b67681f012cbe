"""`macmem suite`."""

from macmem_bench.commands import flags
from macmem_bench.commands.flags import BaselineFlags
from macmem_bench.commands.output import print_after_result, print_result, showing_progress


def suite(
    baseline_flags: BaselineFlags,
    policies: flags.Policies = None,
    out: flags.ReportFolder = None,
    workers: flags.Workers = None,
    ray: flags.Ray = None,
    slots: flags.Slots = None,
    overwrite: flags.Overwrite = False,
    trust: flags.Trust = False,
    seed: flags.Seed = 0,
    as_json: flags.Json = False,
) -> None:
    """Judge policies on eight fixed tasks. With --out, a rerun does only what is missing."""
    import macmem_bench
    from macmem_bench.sweeps.runner import ONE_PER_CORE

    with showing_progress("suite"):
        result = macmem_bench.suite(
            policies or (),
            out,
            baselines=baseline_flags.choice(),
            seed=seed,
            slots=slots,
            workers=workers or ONE_PER_CORE,
            ray=ray,
            overwrite=overwrite,
            trust=trust,
        )

    print_result(result.to_dict(), str(result), as_json=as_json)
    if out:
        print_after_result(f"Picture: {out / 'suite.png'}", as_json=as_json)
