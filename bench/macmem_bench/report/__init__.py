"""The benchmark report, and the plots that `synthesize` and `distil` add to their folders."""
