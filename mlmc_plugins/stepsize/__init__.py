"""Step-size control: how long a step may be, given the state of its path.

``reach`` defines where a step may take the state. Each module of ``criteria`` has one reason why a
step must be short, and ``controller`` halves an interval until no criterion objects. docs/steps.md
explains them, and how to add one.
"""
