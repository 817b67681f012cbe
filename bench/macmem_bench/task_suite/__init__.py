"""The suite: each policy's verdict on eight fixed tasks.

The package is not named `suite`, since that is the name of its public function.
"""
