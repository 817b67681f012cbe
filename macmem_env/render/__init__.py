"""Timelines of recent slots, as text and as pictures."""
