"""The largest shipped model that can be built; a sampler may refuse a smaller one."""

MAX_VARIABLES = 65_536
