"""Speed, memory and coverage studies. Run `python -m benchmarks --help` in a clone."""
