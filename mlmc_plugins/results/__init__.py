"""What the public functions give back."""
