"""Many data sets under one prior: `sample_each`, and what it returns."""
