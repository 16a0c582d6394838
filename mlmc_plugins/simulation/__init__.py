"""Moving a path: steps, boundaries, jumps and transitions."""
