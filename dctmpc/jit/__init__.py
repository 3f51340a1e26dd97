"""How the numerical kernels become machine code."""
