"""Whether a stored run is the one asked for."""

from thimble_blackjax.model.signature import changes, same_model
from thimble_blackjax.results.description import Description


def differences(stored: Description, asked: Description) -> list[str]:
    """How a stored run differs from the one asked for, in words."""

    def options(run: Description) -> dict[str, object]:
        return {key: run.get(key) for key in ("seed", "thin_fields")} | (run.get("settings") or {})

    return same_model(stored, asked) + changes(options(stored), options(asked))
