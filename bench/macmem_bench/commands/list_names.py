"""`macmem list`."""

from collections.abc import Iterator
from typing import Annotated

from typer import Option

from macmem_bench.commands import flags
from macmem_bench.commands.output import print_result

_MAX_NAME_WIDTH = 30  # characters; a longer name pushes its description aside

_Module = Annotated[str | None, Option("--import", metavar="MODULE", help="Import this first.")]


def list_names(module: _Module = None, as_json: flags.Json = False) -> None:
    """List the variants and policies."""
    from macmem_env.scenarios import policy_registry, variant_registry
    from macmem_env.scenarios.built_in import NODE_ID
    from macmem_env.scenarios.loading import import_user_module

    if module:
        import_user_module(module)

    variants = [
        {"id": variant.id, "group": variant.group, "description": variant.description}
        for variant in variant_registry.variants()
    ]
    node = {"id": NODE_ID, "description": "one learner among users who follow a protocol"}
    variants.insert(1, variants[0] | node)
    policies = [
        {
            "name": name,
            "group": entry.group,
            "description": entry.description,
            "parameters": ", ".join(entry.parameters),
        }
        for name, entry in policy_registry.policies().items()
    ]

    blocks = [
        "VARIANTS, for --scenario and gymnasium.make",
        *_groups(variants, name_key="id"),
        "POLICIES, with the parameters that may follow a colon, as in aloha:p=0.2",
        *_groups(policies, name_key="name"),
    ]
    data = {"variants": variants, "policies": policies}
    print_result(data, "\n\n".join(blocks), as_json=as_json)


def _groups(entries: list[dict[str, str]], name_key: str) -> Iterator[str]:
    """Each heading with a line for each of its entries."""
    from macmem_bench.display.terminal import paragraph

    width = min(max(len(entry[name_key]) for entry in entries), _MAX_NAME_WIDTH)
    for group in dict.fromkeys(entry["group"] for entry in entries):
        lines = [group]
        for entry in entries:
            if entry["group"] == group:
                line = f"  {entry[name_key]:{width}} {entry['description']}"
                if entry.get("parameters"):
                    line += f" ({entry['parameters']})"
                lines.append(paragraph(line, indent=" " * (width + 3)))
        yield "\n".join(lines)
