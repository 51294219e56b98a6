"""An equation on one grid, solved on a backend: over time, at rest, and for its modes."""
