"""The fused time loops on a line."""
