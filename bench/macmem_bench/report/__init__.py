"""The benchmark report: one offline page, with tables and figures for papers beside it."""
