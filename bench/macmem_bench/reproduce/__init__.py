"""The table, plots and stated numbers of the paper, computed afresh."""
