"""The table, figures and stated numbers of the paper, computed afresh."""
