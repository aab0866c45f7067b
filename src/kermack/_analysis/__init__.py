"""What the equations imply."""
