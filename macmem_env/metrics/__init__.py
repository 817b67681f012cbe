"""What each metric means, how it follows from the tallies, and the result that holds them."""
