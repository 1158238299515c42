"""The whole prior: that every point is ok and finite, and the errors against a finer precision."""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import zeusjax as zj
from tests.accuracy import (
    BUBBLE_SPECTRA,
    COMPONENTS,
    OF_FULL,
    bubble_errors,
    errors,
    random_values,
    ranges,
    tolerance,
    values,
)
from zeusjax.cli.common import overrides
from zeusjax.inference import batch
from zeusjax.inputs.settings import Settings

Z = [5, 5.5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 22, 25, 28, 30, 35]
K = np.geomspace(0.02, 2, 21)
MEANS = ("t_k", "t_s", "x_alpha", "x_e", "j21_lw", "sfrd_pop2", "sfrd_pop3")


def _is_sound(model: zj.Model, point: dict) -> jax.Array:
    def total(params: zj.Params) -> tuple[jax.Array, jax.Array]:
        signal = model(params)
        return sum(jnp.sum(getattr(signal, name)) for name in model.outputs), signal.ok

    (value, ok), slopes = jax.value_and_grad(total, has_aux=True)(zj.Params().replace(point))
    return ok & jnp.isfinite(jnp.stack([value, *jax.tree.leaves(slopes)])).all()


def soundness(count: int, switches: dict, spans: dict) -> None:
    early = [37, 40, 42, 45, 49, 60, 200] if Settings.checked(**switches).dark_ages else []
    model = zj.Model(z=Z + early, k=K[::2], **switches)
    for corners, size in ((False, count), (True, count // 10)):
        points = random_values(np.random.default_rng(0), corners, size, spans)
        sound = int(batch(_is_sound, model, points).sum())
        kind = "corners" if corners else "random points"
        print(f"{sound:,} of {size:,} {kind} are ok, with finite values and gradients", flush=True)


def _compare(signal: zj.Signal, right: zj.Signal) -> dict[str, float]:
    """Each output's largest error over its tolerance."""
    if signal.delta_sq_x_hi is None:
        return errors(signal, values(right))
    found = bubble_errors(signal, vars(jax.device_get(right)))
    counts = (np.asarray(right.x_hi) >= 0.03) & (np.asarray(right.z) <= 30)
    exact = values(right)
    for name in MEANS + COMPONENTS:
        allowed = tolerance(name, exact, np.asarray(right.z), np.asarray(right.k))
        difference = np.abs(getattr(signal, name) - exact[name]) / (allowed + 1e-300)
        found[name] = np.max(difference[counts], initial=0)
    return found


def convergence(count: int, corner_count: int, switches: dict, spans: dict) -> None:
    grid = {"z": Z, "k": K}
    if Settings.checked(**switches).bubbles:
        names = ["t21", "x_hi", "x_hi_volume", *BUBBLE_SPECTRA, *MEANS, *COMPONENTS]
        grid = {"z": [z for z in Z if z <= 30], "k": K[K <= 1], "outputs": names}
    default, fine = (zj.Model(**grid, precision=p, **switches) for p in (1, 3))
    for corners, size in ((False, count), (True, corner_count)):
        rng, found, flags = np.random.default_rng(1), [], []
        for _ in range(size):
            params = zj.Params().replace(random_values(rng, corners, spans=spans))
            with warnings.catch_warnings(action="ignore", category=zj.ModelWarning):
                signal, right = default(params), fine(params)
            flags.append("resolved" if signal.resolved else "rough" if signal.ok else "not ok")
            found.append(_compare(signal, right))
        for flag in sorted(set(flags)):
            rows = [one for one, given in zip(found, flags, strict=True) if given == flag]
            columns = {name: np.array([one[name] for one in rows]) for name in rows[0]}
            of_line = [x for name, x in columns.items() if name not in MEANS + COMPONENTS]
            columns |= {
                "any": np.max([x for name, x in columns.items() if name not in COMPONENTS], 0),
                "any but means": np.max(of_line, 0),
            }
            kind = "corners" if corners else "random points"
            print(f"{len(rows)} of {size} {kind} are {flag}: error over tolerance")
            print(f"{'':22} median    99%  largest  above 1")
            for name, column in columns.items():
                median, high, top = np.percentile(column, [50, 99, 100])
                above = np.sum(~(column <= 1))
                print(f"{name:22} {median:6.3f} {high:6.2f} {top:8.2f} {above:8}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("switches", nargs="*", help="such as physics=zeus21")
    parser.add_argument("--points", type=int, default=20_000)
    parser.add_argument("--compared", type=int, default=2000)
    parser.add_argument("--corners", type=int, default=300)
    parser.add_argument("--turnover", action="store_true", help="vary pop2.turnover_mass too")
    parser.add_argument("--pivot", action="store_true", help="and its pivot's evolution")
    arguments = parser.parse_args()
    chosen = overrides(arguments.switches)
    varied = ranges(
        [*OF_FULL] * Settings.checked(**chosen).bubbles
        + ["pop2.turnover_mass"] * arguments.turnover
        + ["pop2.dlog10_pivot_mass_dz"] * arguments.pivot
    )
    if arguments.points:
        soundness(arguments.points, chosen, varied)
    if arguments.compared:
        convergence(arguments.compared, arguments.corners, chosen, varied)
