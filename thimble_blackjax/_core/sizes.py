"""How many variables each way of sampling allows, and the memory that it needs for them."""

from typing import NamedTuple


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e10 else f"{size / 1e9:.2g} GB"


class SizeLimit(NamedTuple):
    """A limit on the variables, which the complex matrices and vectors in use at one time set."""

    subject: str
    variables: int
    matrices: int
    remedy: str
    vectors: int = 0

    def bytes_for(self, size: int) -> int:
        return 16 * size * (self.matrices * size + self.vectors)

    def check(self, name: str, size: int) -> None:
        if size > self.variables:
            raise ValueError(
                f"{name} has {size} variables, above the limit of {self.variables} for "
                f"{self.subject}, and would need about {gigabytes(self.bytes_for(size))}; "
                f"{self.remedy}."
            )


FLOW = SizeLimit("a flow with its Jacobian", 2048, 32, 'use method="worldvolume" or flow_time=0')
WORLDVOLUME = SizeLimit("the worldvolume", 4096, 16, "use fewer variables, or flow_time=0")
DENSE_CONTOUR = SizeLimit(
    "a contour with a dense Jacobian", 2048, 16, "let each variable read only a few neighbours"
)
# A loop of the user's own may sample more than `sample` does; this limit is that of the checks.
MODEL = SizeLimit("a model", 2**18, 0, "use fewer variables", vectors=512)
PLANE = SizeLimit("the samplers", 32_768, 0, "use fewer variables", vectors=4096)
