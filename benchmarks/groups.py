"""Models on groups and spheres, written as a user would, with the default call.

python benchmarks/groups.py CASE [--seed 0]

Each case is one process, and its time runs from that process's start.
"""

import time

BEGUN = time.perf_counter()

import argparse  # noqa: E402
import resource  # noqa: E402

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from scipy import special  # noqa: E402

import thimble_blackjax as tb  # noqa: E402
from thimble_blackjax.domains import SU, Sphere  # noqa: E402


def trace(u):
    return jnp.trace(u, axis1=-2, axis2=-1)


def dagger(u):
    return jnp.swapaxes(u, -1, -2).conj()


def units(n, *shape):
    return np.broadcast_to(np.eye(n), (*shape, n, n))


def su2_link(beta=2 + 4j):
    exact = {"trace": 2 * special.iv(2, beta) / special.iv(1, beta)}
    action = lambda u: -beta / 2 * trace(u)  # noqa: E731
    return tb.Model(action, np.eye(2), {"trace": trace}, domain=SU(2), exact=exact), "0.3%"


def su3_link(beta=1.0, kappa=0.5, mu=1.0):
    def action(u):
        quark = jnp.linalg.det(jnp.eye(3) + kappa * np.exp(mu) * u)
        antiquark = jnp.linalg.det(jnp.eye(3) + kappa * np.exp(-mu) * dagger(u))
        return -beta / 3 * trace(u).real - jnp.log(quark * antiquark)

    exact = {"P": tb.models.su3_one_link(beta=beta, kappa=kappa, mu=mu).exact["polyakov"]}
    observables = {"P": lambda u: trace(u) / 3}
    return tb.Model(action, np.eye(3), observables, domain=SU(3), exact=exact), "0.3%"


def ring():
    def action(u):
        loops = trace(u)
        hopping = 2 * jnp.sum(loops * jnp.roll(loops, 1).conj()).real
        return -0.1 * hopping - 2 * jnp.sum(jnp.log(jnp.linalg.det(jnp.eye(3) + 0.6 * u)))

    observables = {"P": lambda u: trace(u).mean()}
    return tb.Model(action, units(3, 8), observables, domain=SU(3), exact={"P": 0.858}), 0.005


def spins(length=10, tau=0.125, kappa=0.02, mu=1.0):
    """Published: 0.2416(11), by Mercado and Gattringer, Nucl. Phys. B 862, 737."""

    def action(u):
        loops = trace(u)
        near = sum(jnp.roll(loops, 1, axis) for axis in range(3))
        field = jnp.sum(np.exp(mu) * loops + np.exp(-mu) * loops.conj())
        return -2 * tau * jnp.sum(loops * near.conj()).real - kappa * field

    start = units(3, length, length, length)
    return tb.Model(action, start, {"P": lambda u: trace(u).mean()}, domain=SU(3)), 0.002


def chain(length=32, beta=1.5, mu=1.0):
    c, s = np.cosh(mu), 1j * np.sinh(mu)
    turn = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])

    def link(spins):
        return jnp.einsum("ti,ij,tj->", spins, turn, jnp.roll(spins, -1, axis=0)) / length

    orders = np.arange(30)
    values, slopes = (special.spherical_in(orders, beta, flag) for flag in (False, True))
    logs = length * np.log(values) + [
        special.logsumexp(mu * length * np.arange(-k, k + 1)) for k in orders
    ]
    exact = {"link": special.softmax(logs) @ (slopes / values)}
    start, action = np.tile([1.0, 0, 0], (length, 1)), lambda x: -beta * length * link(x)
    return tb.Model(action, start, {"link": link}, domain=Sphere(3), exact=exact), "0.5%"


def wilson(n, beta, shape=(4, 4)):
    def loop(u):
        return jnp.linalg.multi_dot([*u[:4, :4].reshape(16, n, n)])[0, 0]

    action = lambda u: -beta / n * trace(u).real.sum()  # noqa: E731
    exact = {"loop": np.exp(-0.4 * 16)}
    return tb.Model(action, units(n, *shape), {"loop": loop}, domain=SU(n), exact=exact), "2%"


def gauge(beta=5.5, kappa=0.0, mu=0.0, length=4):
    """SU(3) in links, with one flavour of static Wilson quarks. See also gauge_metropolis.py."""

    def plaquette(u):
        total = 0.0
        for m in range(4):
            for n in range(m):
                one, other = u[m] @ jnp.roll(u[n], -1, m), u[n] @ jnp.roll(u[m], -1, n)
                total += jnp.vdot(other, one).real
        return total / (18 * length**4)

    def lines(u):
        product = u[0, 0]
        for step in u[0, 1:]:
            product = product @ step
        return product

    def action(u):
        total = -6 * length**4 * beta * plaquette(u)
        for sign, line in ((1, lines(u)), (-1, dagger(lines(u)))) if kappa else ():
            fugacity = (2 * kappa * np.exp(sign * mu)) ** length
            total -= 2 * jnp.log(jnp.linalg.det(jnp.eye(3) + fugacity * line)).sum()
        return total

    observables = {"plaquette": plaquette}
    observables |= {"P": lambda u: trace(lines(u)).mean() / 3} if kappa else {}
    start = units(3, 4, *[length] * 4)
    return tb.Model(action, start, observables, domain=SU(3)), 1e-5 if kappa else 5e-4


CASES = {
    "su2-link": su2_link,
    "su3-link": su3_link,
    "ring": ring,
    "spins": spins,
    "chain": chain,
    "wilson-su2": lambda: wilson(2, 4.1727),
    "wilson-su3": lambda: wilson(3, 11.7163),
    "pure-gauge": gauge,
    "pure-gauge-5.7": lambda: gauge(5.7),
    "heavy-quarks": lambda: gauge(kappa=0.12, mu=0.9),
    "dense-quarks": lambda: gauge(kappa=0.12, mu=1.2),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max-seconds", type=float)
    parser.add_argument("--progress", action="store_true")
    given = parser.parse_args()
    model, goal = CASES[given.case]()
    options = {"max_seconds": given.max_seconds, "progress_bar": given.progress}
    run = tb.sample(model, seed=given.seed, target_error=goal, **options)
    print(tb.estimate(run), tb.diagnose(run), sep="\n")
    print(f"{run['posterior'].sizes['draw']} draws a chain")
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.perf_counter() - BEGUN:.1f} s, {time.process_time():.1f} CPU s, {memory:.1f} GB")
