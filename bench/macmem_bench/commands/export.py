"""`macmem export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from macmem_bench.commands import flags
from macmem_bench.commands.flags import ScenarioFlags
from macmem_bench.commands.output import print_result, showing_progress


def export(
    scenario_flags: ScenarioFlags,
    policy: flags.Policy,
    to: Annotated[str, Option(metavar="LANGUAGE", help="c, prism or dot.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="Write here, and not print.")] = None,
    overwrite: flags.Overwrite = False,
    trust: flags.Trust = False,
    as_json: flags.Json = False,
) -> None:
    """Write a policy as a C header, a PRISM model or a diagram."""
    from macmem_bench.export.c_header import c_header, intended_channels
    from macmem_bench.export.languages import SIGNATURES, exporter_for
    from macmem_env.files.ownership import require_replaceable
    from macmem_env.files.writing import write_bytes
    from macmem_env.policies.resolve import load_policy
    from macmem_env.scenarios.sources import input_files

    exporter = exporter_for(to)
    with showing_progress("export"):
        scenario = scenario_flags.load(policy)
        loaded = load_policy(policy, scenario, trust=trust)
        if out:
            inputs = input_files(policy, scenario_flags.source, scenario)
            require_replaceable(out, overwrite, SIGNATURES, inputs)
        if scenario_flags.source is None and exporter is c_header:
            scenario = scenario.replace(n_channels=intended_channels(loaded))
        code = exporter(loaded, scenario)

    if out:
        write_bytes(out, f"{code}\n".encode())
        print_result({"text": code, "out": str(out)}, f"Saved {out}", as_json=as_json)
    else:
        print_result({"text": code, "out": None}, code, as_json=as_json)
