"""Proof of the CUDA backend without a device. Nothing here ships in the wheel."""
