"""Data drawn from a model. Each draw inverts a solved law, whose error is measured."""
