"""watch, show, export and list."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from macmem_bench.commands import options as o

_Module = Annotated[str | None, Option("--import", metavar="MODULE", help="Import this first.")]


def watch(
    where: o.Where,
    policy: o.Policy,
    other: Annotated[str | None, Argument(metavar="[OTHER]", help="A second policy.")] = None,
    slots: Annotated[int, Option(min=1, max=100_000, help="Slots to show.")] = 128,
    skip: Annotated[int, Option(min=0, max=10**7, help="Normal slots to play first.")] = 0,
    fps: Annotated[float, Option(min=0.1, max=1000, help="Slots a second.")] = 10,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save a .png or .gif.")] = None,
    overwrite: o.Overwrite = False,
    trust: o.Trust = False,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Play a policy's timeline, or two on the same critical events."""
    from macmem_bench.display.watching import SIGNATURE, Show, check_picture
    from macmem_env.files.ownership import require_replaceable
    from macmem_env.policies.resolve import load_policy
    from macmem_env.scenarios.sources import input_files

    sources = [one for one in (policy, other) if one is not None]
    with o.working("watch"):
        scenario = where.scenario(*sources)
        policies = [load_policy(one, scenario, trust=trust) for one in sources]
        if out:
            check_picture(out, slots)
            inputs = input_files(sources, where.source, scenario)
            require_replaceable(out, overwrite, [SIGNATURE.encode()], inputs)
        timelines = Show(policies, scenario, slots, skip, seed)
        if out:
            timelines.save(out, fps)
    if out or as_json:
        o.answer(as_json, {"timelines": timelines.cells()}, f"Saved {out}")
    else:
        timelines.play(fps)
    for one in policies:
        o.remark_on_fit(one, scenario)


def show(
    where: o.Where,
    policy: o.Policy,
    table: Annotated[bool, Option("--table", help="Print every state's row.")] = False,
    trust: o.Trust = False,
    as_json: o.Json = False,
) -> None:
    """Print a protocol's rules, or with --json its protocol file."""
    from macmem_bench.display import rules
    from macmem_env.files.paths import shareable
    from macmem_env.policies.lstm.model import is_lstm
    from macmem_env.policies.protocol_file import as_document
    from macmem_env.policies.resolve import load_policy

    with o.working("show"):
        scenario = where.scenario(policy)
        found = load_policy(policy, scenario, trust=trust)
        data = {}
        if is_lstm(found) and not (table or as_json):
            text = rules.network_text(found)
        elif as_json:
            text = ""
            data = as_document(rules.require_protocol(found))
            data |= shareable({key: data[key] for key in data.keys() & {"provenance"}})
        elif table:
            text = rules.table_text(rules.require_protocol(found))
        else:
            text = rules.rules_text(rules.require_protocol(found), scenario)
    o.answer(as_json, data, text)


def export(
    where: o.Where,
    policy: o.Policy,
    to: Annotated[str, Option(metavar="LANGUAGE", help="c, prism or dot.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="Write here, and not print.")] = None,
    overwrite: o.Overwrite = False,
    trust: o.Trust = False,
    as_json: o.Json = False,
) -> None:
    """Write a policy as a C header, a PRISM model or a Graphviz diagram."""
    from macmem_bench.export.c_header import c_header, channels_of
    from macmem_bench.export.languages import SIGNATURES, writer_of
    from macmem_env.files.ownership import require_replaceable
    from macmem_env.files.writing import write_bytes
    from macmem_env.policies.resolve import load_policy
    from macmem_env.scenarios.sources import input_files

    write = writer_of(to)
    with o.working("export"):
        scenario = where.scenario(policy)
        found = load_policy(policy, scenario, trust=trust)
        if out:
            inputs = input_files(policy, where.source, scenario)
            require_replaceable(out, overwrite, SIGNATURES, inputs)
        if where.source is None and write is c_header:
            scenario = scenario.replace(n_channels=channels_of(found))
        text = write(found, scenario)
    if out:
        write_bytes(out, f"{text}\n".encode())
    o.answer(as_json, {"text": text, "out": out and str(out)}, f"Saved {out}" if out else text)


def list_names(module: _Module = None, as_json: o.Json = False) -> None:
    """List the variants and policies."""
    from macmem_bench.display.tables import text_table
    from macmem_env.scenarios import registry
    from macmem_env.scenarios.built_in import NODE_ID
    from macmem_env.scenarios.loading import import_user_module

    if module:
        import_user_module(module)
    variants = [{"id": one.id, "description": one.description} for one in registry.variants()]
    variants.insert(1, {"id": NODE_ID, "description": "one learner's interface to any variant"})
    policies = [
        {"name": name, "description": one.description, "parameters": ", ".join(one.parameters)}
        for name, one in registry.policies().items()
    ]
    heads = ["variant ", "what it is"], ["policy ", "what it is ", "parameters"]
    cells = ([list(row.values()) for row in rows] for rows in (variants, policies))
    text = "\n\n".join(map(text_table, heads, cells))
    o.answer(as_json, {"variants": variants, "policies": policies}, text)
