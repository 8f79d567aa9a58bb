"""Find the peaks of the posterior and fit them, for the start and for the audits."""
