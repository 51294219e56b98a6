"""The observations, from arrays or from the file that a run file names."""
