"""Builds a level sampler as the public functions do, and takes samples from it."""

import math
from dataclasses import replace

from mlmc_plugins.api.session import Session
from mlmc_plugins.ledger import Request
from mlmc_plugins.sampling.sampler import Sampler


def sampler_of(model, text=None, coarsest=None, **options):
    """Return a tuned sampler. ``coarsest`` overrides the number of grid cells on level 0."""
    session = Session(model, {"seed": 1, **options}, ["seed", *options])
    sampler = session.tuned_sampler_or_error(session.quantity(session.read(text)), session.budget())
    if coarsest is None:
        return sampler
    return Sampler(replace(sampler.job, tuning=replace(sampler.job.tuning, coarsest=coarsest)))


def statistics(sampler, kind, level, batches=1, size=20_000):
    """Return the merged statistics of several batches on one level."""
    requests = (Request(kind, level, size, first=k * size) for k in range(batches))
    found = [sampler.sample(request, math.inf, math.inf).result for request in requests]
    for stats in found[1:]:
        found[0] = found[0].merged(stats)
    return found[0]
