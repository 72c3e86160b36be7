"""Keyed random numbers, and batches of resamples."""
