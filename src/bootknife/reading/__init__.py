"""Arrays, frames, labels and formulas, read into a `Sample`."""
