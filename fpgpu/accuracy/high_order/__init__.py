"""Answers on the stencil of high order: when to try it, its ladder, and its report."""
