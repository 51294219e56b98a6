"""The backward equation ∂v/∂s = Lᵀv + what is paid, where s is the time to the horizon."""
