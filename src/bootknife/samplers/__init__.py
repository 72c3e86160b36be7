"""How resample b is drawn."""
