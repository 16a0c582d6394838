"""Rare events, by splitting paths that near them and by favouring seldom draws.

A sample is a *tree*: a path, its clones, and theirs, each with a weight. The weighted sum of their
payoffs has the mean of one plain path's, whatever the rule for splitting, so trees go into the
ledger as any sample does. docs/rare-events.md has the method.
"""
