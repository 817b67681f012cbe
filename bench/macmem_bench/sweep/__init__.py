"""Grids of scenarios, policies or trainers, and seeds."""
