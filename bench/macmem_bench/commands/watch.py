"""`macmem watch`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from macmem_bench.commands import flags
from macmem_bench.commands.flags import ScenarioFlags
from macmem_bench.commands.output import note_scenario_mismatch, print_result, showing_progress


def watch(
    scenario_flags: ScenarioFlags,
    policy: flags.Policy,
    other: Annotated[str | None, Argument(metavar="[OTHER]", help="A second policy.")] = None,
    slots: Annotated[int, Option(min=1, max=100_000, help="Slots to show.")] = 128,
    skip: Annotated[int, Option(min=0, max=10**7, help="Normal slots to play first.")] = 0,
    fps: Annotated[float, Option(min=0.1, max=1000, help="Slots a second.")] = 10,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save a .png or .gif.")] = None,
    overwrite: flags.Overwrite = False,
    trust: flags.Trust = False,
    seed: flags.Seed = 0,
    as_json: flags.Json = False,
) -> None:
    """Play a policy's timeline, or two on the same critical events."""
    from macmem_bench.display.watching import SIGNATURE, PolicyTimelines, require_saveable_picture
    from macmem_env.files.ownership import require_replaceable
    from macmem_env.policies.resolve import load_policy
    from macmem_env.scenarios.sources import input_files

    sources = [policy] if other is None else [policy, other]
    with showing_progress("watch"):
        scenario = scenario_flags.load(*sources)
        policies = [load_policy(source, scenario, trust=trust) for source in sources]
        if out:
            require_saveable_picture(out, slots)
            inputs = input_files(sources, scenario_flags.source, scenario)
            require_replaceable(out, overwrite, [SIGNATURE.encode()], inputs)

        timelines = PolicyTimelines(policies, scenario, slots, skip, seed)
        if out:
            timelines.save(out, fps)

    if out or as_json:
        print_result({"timelines": timelines.cells()}, f"Saved {out}", as_json=as_json)
    else:
        timelines.play(fps)
    for loaded in policies:
        note_scenario_mismatch(loaded, scenario)
