"""Metrics of a policy, and the simulators that estimate them."""
