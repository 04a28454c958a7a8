"""Timed runs. `python -m tests.benchmarks` rewrites docs/benchmarks.md."""
