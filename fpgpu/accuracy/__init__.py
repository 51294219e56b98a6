"""Measuring the error of an answer, and choosing the cells and the flux that make it small."""
