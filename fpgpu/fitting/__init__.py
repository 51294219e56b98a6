"""Maximum likelihood: the densities of observations, the search, and its standard errors."""
