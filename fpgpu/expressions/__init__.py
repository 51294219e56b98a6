"""Formulas as text: parsed against a whitelist into a tree, and never executed."""
