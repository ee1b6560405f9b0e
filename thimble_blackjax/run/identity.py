"""Whether a stored run is the one asked for."""

from typing import Any


def differences(stored: dict[str, Any], asked: dict[str, Any]) -> list[str]:
    """How a stored run differs from the one asked for, in words."""

    def compare(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
        changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
        return [f"{key} is {old.get(key)!r} there and {new.get(key)!r} here" for key in changed]

    def options(run: dict[str, Any]) -> dict[str, Any]:
        return {key: run.get(key) for key in ("seed", "thin_fields")} | (run.get("settings") or {})

    found = []
    if stored.get("fingerprint") != asked["fingerprint"]:
        found = (
            compare({"model": stored.get("name")}, {"model": asked["name"]})
            or compare(stored.get("parameters") or {}, asked["parameters"])
            or compare(
                {"observables": stored["observables"]}, {"observables": asked["observables"]}
            )
            or ["the model's action, observables, period or initial position is another"]
        )
    return found + compare(options(stored), options(asked))
