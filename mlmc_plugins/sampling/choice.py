"""Chooses the level sampler that a job needs."""

from mlmc_plugins.sampling.differences import DifferenceSampler
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.sampling.tree_sampler import TreeSampler


def sampler_for(job: Job) -> Sampler:
    """Return the sampler for a derivative, for splitting, or else for plain paths."""
    if job.difference is not None:
        return DifferenceSampler(job)
    return Sampler(job) if job.tuning.splitting is None else TreeSampler(job)
