"""A problem on a grid: its terms, its start, its sources and its currents."""
