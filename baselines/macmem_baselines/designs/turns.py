"""What the protocols with turns of a fixed length share."""

_TOLERANCE = 1e-9  # so that 1 / theta just below a whole number counts as that number


def streak_length(theta: float) -> int:
    """The longest streak that the fairness level allows: 1 / theta slots, rounded down."""
    return int(1 / theta + _TOLERANCE)
