"""Array types, segments and checks, on which all else rests."""
