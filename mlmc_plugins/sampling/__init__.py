"""The level sampler, which turns a driver's request into statistics, and the runs that tune it.

Start at ``sampler``. A ``job`` describes what to sample, and ``tuning`` fills in its grid and its
stepper from a few pilot paths. It asks ``exact_steps`` whether to solve linear equations exactly,
and ``exchange_pilot`` whether to run the units of a coupled population apart. ``choice`` picks the
sampler for a job: the plain one, ``differences`` for a derivative, or ``tree_sampler`` for a rare
event. ``recording`` keeps whole paths.
"""
