"""Arguments in, results out. No numerics."""
