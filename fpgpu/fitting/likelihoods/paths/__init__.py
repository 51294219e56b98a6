"""The likelihood of series: the density of each step, from the value before it."""
