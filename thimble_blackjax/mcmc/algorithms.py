"""The kernels as BlackJAX presents its own: callable, with ``init`` and ``build_kernel``."""

from types import ModuleType

from blackjax import GenerateSamplingAPI

from thimble_blackjax.mcmc import parallel_tempering as _parallel_tempering
from thimble_blackjax.mcmc import tempered_sweep as _tempered_sweep
from thimble_blackjax.mcmc import tempered_transition as _tempered_transition
from thimble_blackjax.mcmc import worldvolume_hmc as _worldvolume_hmc
from thimble_blackjax.mcmc.evidence import log_evidence


def _api(module: ModuleType) -> GenerateSamplingAPI:
    api = GenerateSamplingAPI(module.as_top_level_api, module.init, module.build_kernel)
    api.__doc__ = module.as_top_level_api.__doc__
    api.register_factory("as_top_level_api", module.as_top_level_api)
    return api


tempered_transition = _api(_tempered_transition)
tempered_sweep = _api(_tempered_sweep)
parallel_tempering = _api(_parallel_tempering)
parallel_tempering.register_factory("init_replicas", _parallel_tempering.init_replicas)
parallel_tempering.register_factory("log_evidence", log_evidence)
worldvolume_hmc = _api(_worldvolume_hmc)
