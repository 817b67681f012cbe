"""Scenarios: their fields, their names, and the observations that they give a user."""
