"""What is checked before a design starts."""
