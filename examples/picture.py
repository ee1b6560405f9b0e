"""Draw the picture that explains the idea, from the real flow of the Airy integral.

python examples/picture.py [--out docs/figures/idea.png]
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import thimble_blackjax as tb

AIRY_T = -4.82  # two thimbles, whose phases nearly agree
FLOW_TIMES = (0.03, 0.09, 0.22, 0.6)
BEFORE, AFTER, INK = "C1", "C0", "#30343b"
REACH = 5.6


def flowed_contour(flow, flow_time):
    """Points z on the contour and exp(-S) there; NaN where the flow has reached infinity."""
    # Nearly all of a thimble comes from the close surroundings of its critical point.
    near = np.sqrt(-AIRY_T) + np.sinh(np.linspace(-6, 6, 1500)) / 120
    starts = np.unique(np.concatenate([-near, near, np.linspace(-REACH, REACH, 500)]))
    end = flow(starts + 0j, flow_time)
    return np.asarray(end.field), np.exp(-np.asarray(end.action))


def draw_integrand(ax, x, integrand, color, title):
    ax.fill_between(x, integrand.real, color=color, alpha=0.25, linewidth=0)
    ax.plot(x, integrand.real, color=color, linewidth=1.4)
    ax.axhline(0, color=INK, linewidth=0.6)
    ax.set(xlim=(x[0], x[-1]), ylim=(-1.25, 1.25), xticks=[], yticks=[])
    ax.set_title(title, color=color)


def draw_plane(ax, model, contours):
    z = np.linspace(-REACH, REACH, 300) + 1j * np.linspace(-3.2, 3.2, 200)[:, None]
    height = np.arcsinh(model.action(z).real / 3)
    ax.contourf(z.real, z.imag, height, 13, colors=[str(g) for g in np.linspace(1, 0.76, 16)])
    ax.axhline(0, color=BEFORE, linewidth=2.2)
    for field, _ in contours[:-1]:
        ax.plot(field.real, field.imag, color=AFTER, linewidth=1, alpha=0.55)
    ax.plot(contours[-1][0].real, contours[-1][0].imag, color=AFTER, linewidth=2.2)
    ax.plot(np.sqrt(-AIRY_T) * np.array([-1, 1]), [0, 0], "o", color=INK, markersize=5)
    arrow = {"arrowstyle": "-|>", "color": INK, "linewidth": 1}
    for x, y in ((-4.2, 1.4), (0.0, -1.7), (4.2, 1.4)):
        ax.annotate("", (0.93 * x, y), (x, 0.0), arrowprops=arrow)
    ax.set(xlim=(-REACH, REACH), ylim=(-3.2, 3.2), xticks=[], yticks=[])
    ax.set_title("Flow the contour: same integral", color=INK)
    ax.set_xlabel("complex plane; darker is smaller |exp(−S)|")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = Path(__file__).parents[1] / "docs" / "figures" / "idea.png"
    parser.add_argument("--out", type=Path, default=default)
    out = parser.parse_args().out

    jax.config.update("jax_enable_x64", True)
    model = tb.models.airy(AIRY_T)
    flow = jax.jit(jax.vmap(lambda z, time: tb.flow(model.action, z, time), (0, None)))
    contours = [flowed_contour(flow, time) for time in FLOW_TIMES]

    plt.style.use("thimble_blackjax.plots.style")
    figure, (left, middle, right) = plt.subplots(
        1, 3, figsize=(10, 3.1), width_ratios=(1, 1.15, 1), layout="constrained"
    )
    x = np.linspace(-REACH, REACH, 3000)
    draw_integrand(left, x, np.exp(-model.action(x)), BEFORE, "The integrand oscillates")
    left.set_xlabel("along the real line")
    draw_plane(middle, model, contours)

    field, weight = contours[-1]
    shown = abs(field) < REACH
    steps = np.diff(field[shown])
    integrand = weight[shown][1:] * steps / abs(steps)  # exp(-S) dz, per unit of length
    draw_integrand(right, abs(steps).cumsum(), integrand, AFTER, "Now it is calm")
    right.set_xlabel("along the flowed contour")
    note = "but split into modes,\nwhich tempering connects"
    right.text(0.5, 0.28, note, ha="center", va="center", color=INK, transform=right.transAxes)
    figure.get_layout_engine().set(wspace=0.05, w_pad=0.08, h_pad=0.08)
    for ax in figure.axes:
        ax.spines[:].set_visible(False)
    figure.savefig(out)


if __name__ == "__main__":
    main()
