"""Linear algebra on a generator: its resolvent, its null vector and its slowest modes."""
