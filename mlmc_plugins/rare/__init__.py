"""Rare events, by splitting the paths that near them and by importance sampling of rare draws.

A sample is a *tree*: a path, its clones and theirs, each with a weight. Whatever the rule for
splitting, the weighted sum of their payoffs has the mean of one plain path's. So trees go into the
ledger as any other sample does. docs/rare-events.md teaches the method.

Start at ``tree``, the compiled loop that grows trees, and at ``forest``, which runs a batch of
them. Then read ``pilot``, which learns the rule: ``event_search`` finds some paths to the event,
and ``design`` turns their ``stages`` into a ``Splitting``.
"""
