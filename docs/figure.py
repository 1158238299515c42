"""Draws the README's figure: python docs/figure.py. ZEUSJAX_DATA has the limits."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

import zeusjax as zj
from zeusjax.io.figures import save_figure
from zeusjax.plot.limits import limits_at_hand
from zeusjax.plot.signal import PANELS, draw_limits

jax.config.update("jax_enable_x64", True)

figure = Figure(figsize=(12, 6.2), layout="constrained")
above, below = figure.subfigures(2, height_ratios=(1.2, 1))
outputs = ["t21", "delta_sq_21", "delta_sq_21_vcb"]
model, params = zj.load("full", outputs=outputs)
signal, panels = model(params), above.subplots(1, 3)
for axes, (_, draw) in zip(panels, PANELS, strict=False):
    draw(axes, signal)
draw_limits(panels[1], signal, limits_at_hand())

model = zj.Model(z=np.arange(5.5, 25, 0.5), mu=0, outputs="x_hi")
box = zj.maps.Box(model, size=288, cells=128)
cone = box.light_cone(params, box.fields(1))
along, marks = cone.cell_size * np.arange(len(cone.z)), [6, 7, 8, 10, 12, 15, 20]
styles = {
    "x_hi": (r"$x_\mathrm{HI}$", {"cmap": "Greys"}),
    "t21": ("$T_{21}$ [mK]", {"cmap": "RdBu_r", "norm": TwoSlopeNorm(0, -150, 35)}),
}
strips = below.subplots(2, sharex=True)
for axes, (name, (label, style)) in zip(strips, styles.items(), strict=True):
    extent = 0, along[-1], 0, box.size
    image = axes.imshow(getattr(cone, name), extent=extent, aspect="auto", **style)
    below.colorbar(image, label=label, pad=0.01, aspect=8)
    axes.set(ylabel="Mpc")
axes.set_xticks(np.interp(marks, cone.z, along), marks)
axes.set(xlabel="redshift $z$")
save_figure(figure, Path(__file__).with_suffix(".png"))
