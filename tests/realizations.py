"""Statistics of boxes over their analytic values, shared by the tests and the benchmarks."""

from typing import NamedTuple

import jax
import numpy as np

import zeusjax as zj
from zeusjax.maps import lattice
from zeusjax.numerics import hankel

Z, RADIUS = 16, 5.0
EDGES = np.geomspace(0.05, 0.3, 5)
BUBBLE_EDGES = np.geomspace(0.1, 0.5, 5)


class Ratio(NamedTuple):
    ratio: np.ndarray  # in each bin of EDGES
    error: np.ndarray  # of that mean, from the scatter among the seeds


def _mean(ratios):
    return Ratio(np.mean(ratios, 0), np.std(ratios, 0, ddof=1) / np.sqrt(len(ratios)))


def binned(box, delta_sq, edges=EDGES):
    """The mean, over the box's modes in each bin, of a spectrum on the k of its model."""
    k = lattice.wavenumber_table(box.size, box.cells)[np.asarray(lattice.squares(box.cells))]
    weight = np.broadcast_to(np.where(np.arange(k.shape[2]) > 0, 2.0, 1.0), k.shape)
    sums = [
        np.histogram(k, edges, weights=weight * x)[0]
        for x in (np.interp(k, box.model.k, delta_sq), 1)
    ]
    return sums[0] / sums[1]


def velocity_block_spectrum(model, z, radius, k):
    """Delta^2 of F(u)/E[F], for speeds from eta smoothed on this radius: the sum over m."""
    fine, r = np.geomspace(1e-3, 5, 500), np.exp(np.arange(-3, 7.3, 0.02))
    eta = zj.pieces.linear_spectra(model, fine).delta_sq_eta * hankel.top_hat(fine * radius) ** 2
    x = 1.5 * np.asarray(eta) @ hankel.to_correlation(fine, r)
    response = zj.pieces.response(model, zj.Params(), radius)
    v_1, v_2 = (float(v[np.searchsorted(model.z, z), 0]) for v in (response.v_1, response.v_2))
    return (v_1**2 * x + v_2**2 * x**2) @ hankel.to_spectrum(r, np.asarray(k))


def field_spectra(box, seeds):
    """For the density, eta and the velocity block, and the correlation of the first two."""
    model, params = box.model, zj.Params()
    linear = zj.pieces.linear_spectra(model, model.k)
    window = hankel.top_hat(RADIUS * np.asarray(model.k)) ** 2
    growth = model._kernels.gas.output.growth[np.searchsorted(model.z, Z)]
    density = binned(box, growth**2 * linear.delta_sq_m * window)
    eta = binned(box, linear.delta_sq_eta * window)
    block = binned(box, velocity_block_spectrum(model, Z, RADIUS, model.k))
    speeds = np.linspace(0, 4, 200)
    rate = zj.pieces.sfrd(model, params, z=Z, radius=RADIUS, speed=speeds, method="blocks").pop3
    mean = np.average(rate, weights=speeds**2 * np.exp(-1.5 * speeds**2))

    def measured(*cubes):
        return box.spectrum(*cubes, edges=EDGES).delta_sq

    found = {"density": [], "eta": [], "cross": [], "velocity block": []}
    for seed in seeds:
        fields = box.fields(seed)
        one, other = box.density(fields, Z, RADIUS), box.eta(fields, RADIUS)
        found["density"].append(measured(one) / density)
        found["eta"].append(measured(other) / eta)
        found["cross"].append(measured(one, other) / np.sqrt(density * eta))
        cells = np.interp(np.sqrt(np.maximum(1 + other, 0)), speeds, rate / mean)
        found["velocity block"].append(measured(jax.numpy.asarray(cells)) / block)
    return {name: _mean(ratios) for name, ratios in found.items()}


def block_error(box, fields):
    """|blocks/full - 1| in each cell, for each population."""
    full, blocks = (
        box.sfrd(zj.Params(), fields, Z, RADIUS, method) for method in ("full", "blocks")
    )
    return [np.abs(np.asarray(a / b) - 1) for a, b in zip(blocks, full, strict=True)]


def t21_ratio(box, params, z, seeds, apart=False):
    """`apart` draws the density and the velocity from different noise, as the model assumes."""

    def fields(seed):
        found = box.fields(seed)
        return (
            found._replace(density_modes=box.fields(seed + 1000).density_modes) if apart else found
        )

    right = binned(box, box.model(params).delta_sq_21[np.searchsorted(box.model.z, z)])
    cubes = (box.coeval(params, fields(seed), z).t21 for seed in seeds)
    return _mean([box.spectrum(cube, edges=EDGES).delta_sq / right for cube in cubes])


def bubble_statistics(box, model, params, z, seeds):
    """Boxes with bubbles beside `model`, which has the box's redshifts.

    The difference of the mean x_HI, and ratios of the mean T21 and of the spectra of both.
    """
    signal, row = model(params), np.searchsorted(model.z, z)
    right = {
        name: binned(box, np.interp(np.log(box.model.k), np.log(model.k), power[row]), BUBBLE_EDGES)
        for name, power in (("t21", signal.delta_sq_21), ("x_hi", signal.delta_sq_x_hi))
    }
    found = {"x_hi": [], "t21": [], "delta_sq_t21": [], "delta_sq_x_hi": []}
    for seed in seeds:
        maps = box.coeval(params, box.fields(seed), z)
        found["x_hi"].append(float(maps.x_hi.mean()) - signal.x_hi_volume[row])
        found["t21"].append(float(maps.t21.mean()) / signal.t21[row])
        for name, power in right.items():
            measured = box.spectrum(getattr(maps, name), edges=BUBBLE_EDGES).delta_sq
            found[f"delta_sq_{name}"].append(measured / power)
    return {name: np.mean(values, axis=0) for name, values in found.items()}
