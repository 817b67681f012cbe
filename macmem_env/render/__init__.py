"""Timelines of recent slots, as text, as pictures and live in the terminal."""
