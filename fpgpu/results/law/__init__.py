"""A density between its cells: its values anywhere, its quantiles, and draws from it."""
