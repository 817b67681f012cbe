"""The subcommands of `macmem`, each in the module of its name.

A command imports what it needs inside its body, so that `--help` is quick. Its docstring is its
help text.
"""
