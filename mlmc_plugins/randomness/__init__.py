"""Every random number of a path, as a function of its key."""
