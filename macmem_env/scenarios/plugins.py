"""Plugins: installed packages that register variants and policies through an entry point."""

import warnings
from functools import cache
from importlib.metadata import EntryPoint, entry_points

PLUGIN_GROUP = "macmem.plugins"
_PAPERS_PLUGIN = "macmem-baselines"
OWN_GROUP = "Your own"  # in `macmem list`, the heading of all that users and plugins register


def load_plugins(*, built_in: bool = True) -> None:
    """Run each plugin's hook once: a module to import, or a function to call.

    Args:
        built_in: Whether to load macmem's own baselines and agents too, or leave them for later.
    """
    pending = _pending_plugins()
    for plugin in list(pending):
        if _is_built_in(plugin) and not built_in:
            continue
        if plugin in pending:  # unless an earlier hook used a registry, and so ran this one
            pending.remove(plugin)
            _run_hook(plugin)


@cache
def _pending_plugins() -> list[EntryPoint]:
    """The one list of the plugins that have not been loaded yet."""
    # macmem's own come first, since another package may build on them. The paper's lead.
    plugins = entry_points(group=PLUGIN_GROUP)
    return sorted(
        plugins,
        key=lambda plugin: (not _is_built_in(plugin), plugin.name != _PAPERS_PLUGIN, plugin.name),
    )


def _run_hook(plugin: EntryPoint) -> None:
    try:
        hook = plugin.load()
        if callable(hook):
            hook()
    except Exception as error:  # a broken plugin must not break macmem
        warnings.warn(f"macmem plugin {plugin.name!r} failed: {error!r}", stacklevel=3)


def _is_built_in(plugin: EntryPoint) -> bool:
    return plugin.dist is not None and plugin.dist.name == "macmem"
