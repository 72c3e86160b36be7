"""Joins a sample, a sampler and a statistic, a batch of resamples at a time."""
