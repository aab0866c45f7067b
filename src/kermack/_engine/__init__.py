"""Code generation and the solvers."""
