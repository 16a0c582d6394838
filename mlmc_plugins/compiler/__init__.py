"""From expressions and statements to vector machine code. It knows nothing of SDEs."""
