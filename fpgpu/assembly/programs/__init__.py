"""Terms that hold the density, as programs that a fused kernel carries out."""
