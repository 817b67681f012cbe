"""Policies in other languages: C for a radio, and PRISM for a model checker."""
