"""What `diagnose` returns, and the warning that repeats it."""

import html
from dataclasses import dataclass

from thimble_blackjax._core import formatting
from thimble_blackjax._core.findings import Finding
from thimble_blackjax._core.types import Json


class SamplingWarning(UserWarning):
    """A run ended short of its goal, or `diagnose` found something wrong with it.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     idata = tb.sample(tb.models.one_link(), seed=0, flow_time=0, num_draws=10)
    >>> any(warning.category is tb.SamplingWarning for warning in caught)
    True
    """


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The verdict on a run. It is true if the run is ``ok``.

    Attributes
    ----------
    findings
        Each `Finding`, the gravest first.
    failed_share
        The share of flow solves that failed, proposals that ran into a zero included.
    failed_transitions
        The share of tempered transitions lost to a failed solve; None with other kernels.
    summary
        Which contour and sampler ran, what training gained, and what the model assumed unchecked.
    has_flowed
        Whether the run made any flow solve.
    """

    findings: tuple[Finding, ...]
    failed_share: float
    failed_transitions: float | None = None
    summary: str = ""
    has_flowed: bool = True

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return not self.findings

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> Json:
        """The same in JSON's types."""
        findings = [finding._asdict() for finding in self.findings]
        return {"ok": self.ok, **vars(self), "findings": findings}

    def _verdict(self) -> str:
        count = len(self.findings)
        verdict = f"{count} finding{'s' * (count > 1)}: do not trust these estimates yet."
        failures = f"{self.failed_share:.2%} of flow solves"
        if self.failed_transitions is not None:
            failures += f" and {self.failed_transitions:.2%} of tempered transitions"
        sentences = ["No findings." if self.ok else verdict, self.summary]
        return " ".join(filter(None, sentences + [f"{failures} failed."] * self.has_flowed))

    def __repr__(self) -> str:
        return "\n".join([self._verdict(), *map(str, self.findings)])

    def _repr_html_(self) -> str:
        table = formatting.html_table([("finding", "what was seen", "remedy"), *self.findings])
        return f"<p>{html.escape(self._verdict())}</p>{'' if self.ok else table}"
