"""Which rows may be dependent: a class for each kind."""
