"""Expectation values under complex weights, by holomorphic flow and tempering."""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "Model": "model",
    "flow": "contour.flow",
    "flowed_logdensity": "contour.logdensity",
    "parallel_tempering_adaptation": "adaptation.parallel",
    "warm_up": "methods",
    "sample": "run.sample",
    "scan": "run.scan",
    "estimate": "results.estimate",
    "diagnose": "results.diagnose",
    "to_inference_data": "results.convert",
    "save": "results.storage",
    "load": "results.storage",
    "merge": "results.merge",
}
_KERNELS = ("tempered_transition", "tempered_sweep", "parallel_tempering", "worldvolume_hmc")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _KERNELS:
        import blackjax

        module = importlib.import_module(f"{__name__}.mcmc.{name}")
        return blackjax.GenerateSamplingAPI(
            module.as_top_level_api, module.init, module.build_kernel
        )
    if name in ("models", "plots"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(name)
