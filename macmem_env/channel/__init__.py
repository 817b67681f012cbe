"""The rules of a slot, and the general engine that plays them on a batch of networks.

Start with `engine.py`, then `order.py` for the stages of a slot, and `state.py` for the records
that the compiled functions work on. Shapes are written with B networks, N users and K channels.
"""
