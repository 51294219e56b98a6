"""The numbers that a solve gives, each declared once with its shape and its norm."""
