"""Interval methods, and diagnostics."""
