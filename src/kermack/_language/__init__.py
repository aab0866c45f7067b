"""Text to a checked, immutable description, and from that to a system of equations."""
