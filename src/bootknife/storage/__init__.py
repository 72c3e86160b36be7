"""Records, and the reader of format 1."""
