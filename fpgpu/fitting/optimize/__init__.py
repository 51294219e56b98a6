"""The search for the maximum, its standard errors and its warnings."""
