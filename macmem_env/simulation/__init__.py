"""Estimating metrics by playing many independent networks.

`simulate` is the entry point, and `plan` chooses the simulator and the size of its runs. `compiled`
is the simulator of protocols, `lstm` that of LSTM policies, and `general` plays anything else.
"""
