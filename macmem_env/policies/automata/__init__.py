"""The states of a protocol: which of them matter, and how a person can read them."""
