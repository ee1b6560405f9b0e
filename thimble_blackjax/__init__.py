"""Expectation values under complex weights, by holomorphic flow and tempering.

The names in ``__all__`` are the public interface; the modules behind them may change.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from thimble_blackjax import contours, domains, linalg, models, plots
    from thimble_blackjax.compose.convert import to_inference_data
    from thimble_blackjax.compose.densities import flowed_logdensity, logdensity
    from thimble_blackjax.compose.family import flow_family
    from thimble_blackjax.compose.handover import contour_of
    from thimble_blackjax.compose.standalone import tuned_step, warm_up
    from thimble_blackjax.contours.flow_equation import flow
    from thimble_blackjax.contours.worldvolume import worldvolume
    from thimble_blackjax.mcmc.algorithms import (
        parallel_tempering,
        tempered_sweep,
        tempered_transition,
        worldvolume_hmc,
    )
    from thimble_blackjax.mcmc.transport import TransportInfo
    from thimble_blackjax.model.model import Model
    from thimble_blackjax.results.derive import derive
    from thimble_blackjax.results.diagnose import diagnose
    from thimble_blackjax.results.estimate import estimate
    from thimble_blackjax.results.findings import SamplingWarning
    from thimble_blackjax.results.merge import merge
    from thimble_blackjax.run.distributed import initialize_distributed
    from thimble_blackjax.run.integrate import integrate
    from thimble_blackjax.run.optimize import optimize_contour
    from thimble_blackjax.run.sample import sample
    from thimble_blackjax.run.scan import scan
    from thimble_blackjax.run.table import to_csv
    from thimble_blackjax.storage.runs import load, save
    from thimble_blackjax.warmup.parallel import parallel_tempering_adaptation

__version__ = "0.2.0"

# Loaded on first use, because importing BlackJAX starts JAX's backend, which must not happen
# before `initialize_distributed`, and takes seconds.
_HOMES = {
    "Model": "model.model",
    "SamplingWarning": "results.findings",
    "TransportInfo": "mcmc.transport",
    "contour_of": "compose.handover",
    "derive": "results.derive",
    "diagnose": "results.diagnose",
    "estimate": "results.estimate",
    "flow": "contours.flow_equation",
    "flow_family": "compose.family",
    "flowed_logdensity": "compose.densities",
    "logdensity": "compose.densities",
    "optimize_contour": "run.optimize",
    "initialize_distributed": "run.distributed",
    "integrate": "run.integrate",
    "load": "storage.runs",
    "merge": "results.merge",
    "parallel_tempering": "mcmc.algorithms",
    "parallel_tempering_adaptation": "warmup.parallel",
    "sample": "run.sample",
    "save": "storage.runs",
    "scan": "run.scan",
    "tempered_sweep": "mcmc.algorithms",
    "tempered_transition": "mcmc.algorithms",
    "to_csv": "run.table",
    "to_inference_data": "compose.convert",
    "tuned_step": "compose.standalone",
    "warm_up": "compose.standalone",
    "worldvolume": "contours.worldvolume",
    "worldvolume_hmc": "mcmc.algorithms",
}

__all__ = [
    "Model",
    "SamplingWarning",
    "TransportInfo",
    "contour_of",
    "contours",
    "derive",
    "diagnose",
    "domains",
    "estimate",
    "flow",
    "flow_family",
    "flowed_logdensity",
    "initialize_distributed",
    "integrate",
    "linalg",
    "load",
    "logdensity",
    "merge",
    "models",
    "optimize_contour",
    "parallel_tempering",
    "parallel_tempering_adaptation",
    "plots",
    "sample",
    "save",
    "scan",
    "tempered_sweep",
    "tempered_transition",
    "to_csv",
    "to_inference_data",
    "tuned_step",
    "warm_up",
    "worldvolume",
    "worldvolume_hmc",
]


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
