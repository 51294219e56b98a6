"""Changes of variables, which put moving walls and the steps of a series into a fixed frame."""
