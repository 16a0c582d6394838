"""From a model and a property to the statistics of a level. Start with ``life``."""
