"""What a run's groups, variables and dimensions are called. docs/reference.md lists them."""

import re
from urllib.parse import unquote

from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax.measure.batches import BATCH, OBSERVABLE

Groups = dict[str, "xr.Dataset"]

BATCHES, RESUME, SET_ASIDE = "batches", "resume", "posterior_degenerate"
EVERY_DRAW = ("posterior", "sample_stats", "checks", BATCHES)  # the groups never thinned
FIELD_GROUPS = {"position": "thinned_position", "field": "flowed_field", "proposal": "proposal"}
DRAWS = ("chain", "draw")
PARTS = ("re", "im")
_RESERVED = re.compile(r"(chain|draw|part|unweighted_.*|.*_dim_\d+|\.)")
_OBSERVABLE = re.compile(r"unweighted_(.*)_re")


def _escaped(character: str) -> str:
    return "".join(f"%{byte:02X}" for byte in character.encode(errors="surrogatepass"))


def _variable_name(text: str) -> str:
    """Percent-encode what HDF5 reads as a path or ArviZ's plots as mathematics."""
    return "".join(_escaped(c) if c in "/$%" or not c.isprintable() else c for c in text)


def leaf_name(text: str) -> str:
    if _RESERVED.fullmatch(text):
        return "".join(map(_escaped, text))
    return _variable_name(text) or "%"


def observable_name(text: str) -> str:
    return f"unweighted_{_variable_name(text)}"


def part_names(text: str) -> list[str]:
    """The two variables of the posterior that hold an observable."""
    return [f"{observable_name(text)}_{part}" for part in PARTS]


def observables_in(posterior: "xr.Dataset") -> list[str]:
    """The observables of which the posterior has both parts."""
    matches = filter(None, (_OBSERVABLE.fullmatch(str(name)) for name in posterior.variables))
    texts = (unquote(match[1], errors="surrogatepass") for match in matches)
    return [text for text in texts if all(name in posterior for name in part_names(text))]


def batch_name(key: str) -> str:
    """The variable that holds the batches' means of a record's entry."""
    name = key.removeprefix(BATCH)
    is_observable = name.startswith(OBSERVABLE)
    return f"weighted_{_variable_name(name.removeprefix(OBSERVABLE))}" if is_observable else name


def axes(name: str, rank: int) -> tuple[str, ...]:
    return tuple(f"{name}_dim_{axis}" for axis in range(rank))
