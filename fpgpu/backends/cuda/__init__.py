"""The CUDA backend: the .cu files hold the kernels, and the .py files launch them."""
