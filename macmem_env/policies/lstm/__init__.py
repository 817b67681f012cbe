"""Neural networks as policies: their layers, their compiled forward pass, and their file."""
