"""Exact metrics of a protocol, from a Markov chain over counts of users."""
