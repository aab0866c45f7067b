"""Likelihoods, fitting, intervals and scenarios."""
