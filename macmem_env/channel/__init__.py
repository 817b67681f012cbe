"""The channel rules, as batched and compiled array code."""
