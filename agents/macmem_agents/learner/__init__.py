"""`learn`: recurrent PPO, whose agents invent their own memory."""
