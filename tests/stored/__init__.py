"""Objects that a release stored, with what they gave then."""
