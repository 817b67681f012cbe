"""`macmem list`."""

from typing import Annotated

from typer import Option

from macmem_bench.commands import flags
from macmem_bench.commands.output import print_result

_Module = Annotated[str | None, Option("--import", metavar="MODULE", help="Import this first.")]


def list_names(module: _Module = None, as_json: flags.Json = False) -> None:
    """List the variants and policies."""
    from macmem_bench.display.tables import text_table
    from macmem_env.scenarios import policy_registry, variant_registry
    from macmem_env.scenarios.built_in import NODE_ID
    from macmem_env.scenarios.loading import import_user_module

    if module:
        import_user_module(module)

    variants = [
        {"id": variant.id, "description": variant.description}
        for variant in variant_registry.variants()
    ]
    variants.insert(1, {"id": NODE_ID, "description": "one learner's interface to any variant"})
    policies = [
        {"name": name, "description": entry.description, "parameters": ", ".join(entry.parameters)}
        for name, entry in policy_registry.policies().items()
    ]

    variant_rows = [list(variant.values()) for variant in variants]
    policy_rows = [list(policy.values()) for policy in policies]
    tables = [
        text_table(["variant ", "what it is"], variant_rows),
        text_table(["policy ", "what it is ", "parameters"], policy_rows),
    ]
    data = {"variants": variants, "policies": policies}
    print_result(data, "\n\n".join(tables), as_json=as_json)
