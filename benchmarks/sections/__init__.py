"""One script for each section of the report. Each writes a file of `results/`."""
