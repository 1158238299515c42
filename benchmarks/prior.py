"""The whole prior: that every point is ok and finite, and the errors against a finer precision."""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import zeusjax as zj
from tests.accuracy import BUBBLE_SPECTRA, bubble_errors, errors, random_values, ranges, values
from zeusjax.cli.common import overrides
from zeusjax.inference import batch

Z = [5, 5.5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 22, 25, 28, 30, 35]
K = np.geomspace(0.02, 2, 21)


def _is_sound(model: zj.Model, point: dict) -> jax.Array:
    def total(params: zj.Params) -> tuple[jax.Array, jax.Array]:
        signal = model(params)
        return sum(jnp.sum(getattr(signal, name)) for name in model.outputs), signal.ok

    (value, ok), slopes = jax.value_and_grad(total, has_aux=True)(zj.Params().replace(point))
    return ok & jnp.isfinite(jnp.stack([value, *jax.tree.leaves(slopes)])).all()


def soundness(count: int, switches: dict, spans: dict) -> None:
    early = [37, 40, 42, 45, 49, 60, 200] if switches.get("dark_ages") else []
    model = zj.Model(z=Z + early, k=K[::2], **switches)
    for corners, size in ((False, count), (True, count // 10)):
        points = random_values(np.random.default_rng(0), corners, size, spans)
        sound = int(batch(_is_sound, model, points).sum())
        kind = "corners" if corners else "random points"
        print(f"{sound:,} of {size:,} {kind} are ok, with finite values and gradients", flush=True)


def convergence(count: int, switches: dict, spans: dict) -> None:
    grid = {"z": Z, "k": K}
    if switches.get("bubbles"):
        names = ["t21", "x_hi", "x_hi_volume", *BUBBLE_SPECTRA]
        grid = {"z": [z for z in Z if z <= 25], "k": K[K <= 1], "outputs": names}
    default, fine = (zj.Model(**grid, precision=p, **switches) for p in (1, 3))
    for corners, size in ((False, count), (True, count)):
        rng, found, resolved = np.random.default_rng(1), [], []
        for _ in range(size):
            params = zj.Params().replace(random_values(rng, corners, spans=spans))
            with warnings.catch_warnings(action="ignore", category=zj.ModelWarning):
                signal, right = default(params), fine(params)
            resolved.append(bool(signal.resolved))
            if switches.get("bubbles"):
                found.append(bubble_errors(signal, jax.tree.map(np.asarray, vars(right))))
            else:
                found.append(errors(signal, values(right)))
        table = np.array([[*one.values(), max(one.values())] for one in found])
        for flag in {True, *resolved}:
            rows = table[np.equal(resolved, flag)]
            kind = "corners" if corners else "random points"
            print(f"{len(rows)} of {size} {kind} with resolved = {flag}: error over tolerance")
            print(f"{'':22} median    99%  largest  above 1")
            for name, column in zip([*found[0], "any"], rows.T, strict=True):
                median, high, top = np.percentile(column, [50, 99, 100])
                print(f"{name:22} {median:6.3f} {high:6.2f} {top:8.2f} {np.sum(~(column <= 1)):8}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("switches", nargs="*", help="such as bubbles=true")
    parser.add_argument("--points", type=int, default=100_000)
    parser.add_argument("--compared", type=int, default=1000)
    parser.add_argument("--turnover", action="store_true", help="vary pop2.turnover_mass too")
    parser.add_argument("--pivot", action="store_true", help="and its pivot's evolution")
    arguments = parser.parse_args()
    chosen = overrides(arguments.switches)
    varied = ranges(
        ["igm.mean_free_path"] * bool(chosen.get("bubbles"))
        + ["pop2.turnover_mass"] * arguments.turnover
        + ["pop2.dlog10_pivot_mass_dz"] * arguments.pivot
    )
    if arguments.points:
        soundness(arguments.points, chosen, varied)
    if arguments.compared:
        convergence(arguments.compared, chosen, varied)
