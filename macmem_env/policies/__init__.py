"""Policies, protocols, and the ways to name, store and run them."""
