"""Estimates that go back to the resamples: better bias, and the errors of a bootstrap."""
