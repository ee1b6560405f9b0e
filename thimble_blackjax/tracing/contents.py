"""Everything that a jaxpr computes with, however deeply it is nested.

Neither a jaxpr's text nor its lowered text will do: both leave out large constants.
"""

import dataclasses
import enum
import hashlib
import itertools
import secrets
from collections.abc import Hashable

import jax
import numpy as np
from jax.extend import core

from thimble_blackjax._core.jaxprs import opened

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, np.generic, enum.Enum)
# A number for each other parameter met so far. JAX's own caches rest on their equality too.
_SERIALS: dict[Hashable, int] = {}
_COUNTER = itertools.count()


@dataclasses.dataclass
class Contents:
    """A jaxpr taken apart, in the order of its equations."""

    operations: list[str] = dataclasses.field(default_factory=list)  # alike in every process
    constants: list[np.ndarray] = dataclasses.field(default_factory=list)
    objects: list[str] = dataclasses.field(default_factory=list)  # meaningful in this process only

    def structure(self) -> str:
        """A digest of the operations, without the values of the constants."""
        return hashlib.sha256("\n".join(self.operations).encode()).hexdigest()

    def digest(self) -> str:
        """A digest that two jaxprs share only if one can stand in for the other."""
        digest = hashlib.sha256(repr((self.structure(), self.objects)).encode())
        for constant in self.constants:
            digest.update(constant.tobytes())
        return digest.hexdigest()

    def add_constant(self, value: object) -> None:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            self.operations.append(str(value.dtype))
            value = jax.random.key_data(value)
        try:
            array = np.asarray(value)
        except (TypeError, ValueError):
            array = np.empty((), object)
        if array.dtype == object:
            self._add_unknown()
        elif array.dtype != jax.dtypes.float0:  # the derivative of a whole number holds no number
            self.operations.append(f"constant {array.dtype}{array.shape}")
            self.constants.append(array)

    def add_jaxpr(self, jaxpr: core.Jaxpr | core.ClosedJaxpr, depth: int) -> None:
        """Add ``jaxpr``, and its custom derivative rules to order ``depth``."""
        for value in getattr(jaxpr, "consts", ()):
            self.add_constant(value)
        jaxpr = opened(jaxpr)
        numbers: dict[core.Var, int] = {}

        def add_atoms(role: str, atoms: list[core.Var | core.Literal]) -> None:
            self.operations.append(role)
            for atom in atoms:
                if isinstance(atom, core.Literal):
                    self.add_constant(np.asarray(atom.val, getattr(atom.aval, "dtype", None)))
                else:
                    self.operations.append(f"{numbers.setdefault(atom, len(numbers))} {atom.aval}")

        add_atoms("inputs", [*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            add_atoms(equation.primitive.name, [*equation.invars, *equation.outvars])
            self._add_object(equation.primitive)  # two primitives may have one name
            for key, value in sorted(equation.params.items()):
                if key == "jvp_jaxpr_fun":
                    self._add_rule(equation, depth)
                elif key == "impl" and equation.primitive.name.startswith("random_"):
                    self._add_object(value)
                elif (equation.primitive.name, key) != ("jit", "name"):
                    self.operations.append(key)
                    self._add_parameter(value, depth)
        add_atoms("outputs", list(jaxpr.outvars))

    def _add_rule(self, equation: core.JaxprEqn, depth: int) -> None:
        """JAX traces a custom derivative once, when first asked, so this also fixes its values."""
        if depth == 0:
            return
        count = len(equation.invars) - equation.params["num_consts"]
        try:
            rule, constants, _ = equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * count)
        except Exception:  # whoever needs this derivative will meet the error and report it
            self._add_unknown()
            return
        for value in constants:
            self.add_constant(value)
        self.add_jaxpr(rule, depth - 1)

    def _add_parameter(self, value: object, depth: int) -> None:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            self.add_jaxpr(value, depth)
        elif isinstance(value, _PLAIN):
            self.operations.append(repr(value))
        elif isinstance(value, tuple | list):
            self.operations.append(f"tuple {len(value)}")
            for item in value:
                self._add_parameter(item, depth)
        elif isinstance(value, np.ndarray | jax.Array):
            self.add_constant(value)
        elif callable(value) and not isinstance(value, jax.sharding.Mesh):
            self._add_unknown()
        else:
            self._add_object(value)

    def _add_object(self, value: object) -> None:
        try:
            self.objects.append(str(_SERIALS.setdefault(value, next(_COUNTER))))
        except TypeError:
            self._add_unknown()

    def _add_unknown(self) -> None:
        """What cannot be looked into, such as a Python callback, equals nothing else."""
        self.objects.append(secrets.token_hex(16))
