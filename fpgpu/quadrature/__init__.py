"""Integrals over the cells and faces in which a term is too rough to be sampled."""
