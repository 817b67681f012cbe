"""The Gymnasium and PettingZoo environments. Start with `single`, whose `step` calls `core`."""
