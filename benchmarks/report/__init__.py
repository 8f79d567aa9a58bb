"""From the JSON results to `docs/benchmarks.md` and its figures."""
