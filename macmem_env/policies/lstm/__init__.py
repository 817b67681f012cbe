"""LSTM policies: their inputs, their compiled forward and backward passes, and their file."""
