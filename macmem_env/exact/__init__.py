"""Exact metrics of a protocol, from a Markov chain over counts of users.

All users run the same machine, so it is enough to follow one *tagged* user and to count how many of
the others are in each machine state. By symmetry, what holds for the tagged user holds for each.

`model` is the entry point. `chain` and `search` list the states and edges, and `weights` gives the
edges their probabilities. `normal` finds the long-run distribution of the normal phase, from which
`fairness` and `critical` find the other metrics. `linear` and `lags` do the linear algebra.
"""
