"""The linear stencil of high order, for smooth densities on several axes.

It works in the index of the nodes, in which every axis is evenly spaced. In Itô's form all
coefficients stand inside the derivatives, so each term is a fixed matrix times a field.
"""
