"""The public functions: each composes a sampler, a driver and a way of running them."""
