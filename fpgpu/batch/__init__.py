"""Large runs: run files, chunks that survive a crash, and Dask clusters."""
