"""Draw six of the functions in tb.plots, for the manual.

python examples/gallery.py [--out gallery.png]
"""

import argparse

import matplotlib.pyplot as plt

import thimble_blackjax as tb

TITLE = {"loc": "left", "fontweight": "bold"}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", default="gallery.png")
    out = parser.parse_args().out
    model, times = tb.models.one_link(mu=0.5), [0.0, 0.1, 0.3]
    idata = tb.sample(model, seed=0, flow_time=0.3, num_rungs=4, num_draws=2000)

    plt.style.use("thimble_blackjax.plots.style")
    figure, axes = plt.subplots(3, 2, figsize=(8.4, 9))
    for ax, plot in zip(axes[0], (tb.plots.contour, tb.plots.action_slice), strict=True):
        plot(model, times, ax=ax).set_title(f"tb.plots.{plot.__name__}", **TITLE)
    of_draws = tb.plots.phase, tb.plots.thimbles, tb.plots.proposals, tb.plots.ladder
    for ax, plot in zip(axes[1:].flat, of_draws, strict=True):
        plot(idata, ax=ax).set_title(f"tb.plots.{plot.__name__}", **TITLE)
    figure.get_layout_engine().set(hspace=0.06)
    figure.savefig(out)


if __name__ == "__main__":
    main()
