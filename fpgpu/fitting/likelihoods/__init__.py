"""The log density of each observation, with its measured error."""
