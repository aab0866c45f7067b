"""Published values beside Kermack's. `python -m validation` prints docs/validation.md."""
