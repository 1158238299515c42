"""The model: grids, switches and a cosmology, made into a function of the astrophysics."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .constants import Z_END
from .cosmology.linear import linear_theory
from .cosmology.theory import Theory
from .errors import InputError, InputTypeError, ModelWarning, unknown_name
from .evaluation import Point, Recipe, Stage, apply, evaluate, needs_recipe
from .fields import Scalar, as_float, unchecked
from .grids import LARGEST_SPECTRUM, checked_axis, make_grids, uv_bins
from .kernels import Kernels, build_kernels, compiled_quickly
from .numerics.packing import Packed, pack
from .params import Cosmology, Params
from .settings import Settings
from .signal import OUTPUTS, Case, Signal
from .validity import Fault, cautions, errors, first_reason, raise_first

DEFAULT_MU = 0.6


class Model(eqx.Module):
    """The 21-cm signal on a grid, as a function of `Params`.

    Args:
        z: Redshifts, 5 to 35, in any order.
        k: Wavenumbers [1/Mpc], 0.001 to 5. Without them there are no spectra.
        cosmology: The model's own. Any but the default densities and h run CLASS, once.
        outputs: Names of the outputs to compute. The default is all that the grids allow.
        mu: The cosine to the line of sight: 0 has no redshift-space distortions.
        class_settings: More settings for CLASS, such as those of massive neutrinos.
        m_uv: Centres of magnitude bins, for the luminosity function `uvlf`.
        m_uv_width: Their width, one for all or one for each.
        z_uv: Its redshifts, 4 to 35, if they are not `z`.
        **switches: The other names of a case file's `[model]` table, such as `pop3=False`.
    """

    z: Float[Array, " z"]
    k: Float[Array, " k"] | None
    mu: Scalar
    cosmology: Cosmology
    outputs: tuple[str, ...] = eqx.field(static=True)
    _settings: Settings = eqx.field(static=True)
    _theory: Theory = eqx.field(static=True, repr=False)
    _recipe: Recipe = eqx.field(repr=False)
    _packed: Packed[Kernels] = eqx.field(repr=False)

    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]
    # Equinox makes a pytree of each method that is looked up, which would add 0.25 ms to a call.
    __getattribute__ = object.__getattribute__

    def __init__(
        self,
        *,
        z: Any,
        k: Any = None,
        cosmology: Cosmology | None = None,
        outputs: Iterable[str] | None = None,
        mu: Any = DEFAULT_MU,
        class_settings: Mapping[str, Any] | None = None,
        m_uv: Any = None,
        m_uv_width: Any = 0.5,
        z_uv: Any = None,
        **switches: Any,
    ) -> None:
        require_64_bits()
        settings = Settings.checked(**switches)
        z, k = checked_axis("z", z), None if k is None else checked_axis("k", k)
        if k is not None and z.size * k.size > LARGEST_SPECTRUM:
            raise InputError(f"z times k has {z.size * k.size} values: the limit is a million.")
        uv = uv_bins(z if z_uv is None else z_uv, m_uv, m_uv_width)
        names = _chosen_outputs(outputs, k is not None, uv is not None, bool(z.min() <= Z_END))

        with jax.core.eval_context():  # a model built under jit is still built only once
            own = _as(Cosmology, "cosmology", Cosmology() if cosmology is None else cosmology)
            own, self.mu = jax.device_put((own, as_float("mu", mu)))
            if _is_traced(own):
                raise InputTypeError(
                    "A model's own cosmology cannot be traced. Build the model once, and call "
                    "model(params, cosmology=...)."
                )
            raise_first(Point(Params(), self.mu, own).numbers())
            self._theory = Theory(own, class_settings)
            tables = self._theory.tables
            grids = make_grids(z, k, uv, names, settings)
            grids, self.z, self.k = jax.device_put((grids, z, k))
            linear = compiled_quickly(linear_theory)(grids.fourier, tables, own)
            kernels, grids = build_kernels(linear, grids, settings, compiled_quickly)
            self._packed = pack(kernels)
        self._recipe = Recipe(grids, linear)
        self.cosmology, self.outputs, self._settings = own, names, settings

    def __call__(
        self, params: Params, *, cosmology: Cosmology | None = None, mu: Any = None
    ) -> Signal:
        """The signal. A bad value gives NaN and `ok = False`, and a warning if it is concrete.

        Args:
            cosmology: Another than the model's own. It may differ freely in `A_s`, `n_s` and
                `modifier`, by 5% in `omega_b` and `omega_cdm`, and by 10% in `h`.
            mu: Another than the model's own.
        """
        point = self._point(params, cosmology, mu)
        outputs, status = self._evaluate(point)
        case = self._case(params, cosmology, point.mu)
        signal = unchecked(Signal, _case=case, **self._grid(), **outputs)
        warn_about(point, status)  # last, since it waits for the result
        return signal

    def check(self, params: Params, *, cosmology: Cosmology | None = None, mu: Any = None) -> None:
        """Raise an InputError that gives the cause, if this call would not be `ok`."""
        point = self._point(params, cosmology, mu)
        raise_first(point.numbers())
        if faults := int(self._evaluate(point)[1]) & ~Fault.UNUSUAL:
            raise InputError(first_reason(faults))

    @property
    def _kernels(self) -> Kernels:
        return self._packed.unpacked()

    def _grid(self) -> dict[str, Any]:
        uv = self._recipe.grids.uv
        bins = {} if uv is None else {"z_uv": uv.z, "m_uv": uv.centre, "m_uv_width": uv.width}
        return {"z": self.z, "k": self.k, **bins}

    def _case(self, params: Params, cosmology: Cosmology | None, mu: Scalar) -> Case:
        return unchecked(
            Case,
            params=params,
            cosmology=self.cosmology if cosmology is None else cosmology,
            mu=mu,
            settings=self._settings,
            class_settings=tuple(self._theory.extra.items()),
        )

    def _apply(self, compute: Callable[[Stage, Any], Any], params: Params, extra: Any) -> Any:
        """A piece of the model, with the guards and warnings of a call."""
        point = self._point(params, None, None)
        results, status = apply(compute, self._packed, self._recipe, point, extra, self._settings)
        warn_about(point, status)
        return results

    def _on_grid(self, **grid: Any) -> "Model":
        """The same model on other grids, or with other outputs."""
        grid |= {"cosmology": self.cosmology, "mu": self.mu, "class_settings": self._theory.extra}
        return Model(**grid, **vars(self._settings))

    def _point(self, params: Params, cosmology: Cosmology | None, mu: Any) -> Point:
        require_64_bits()
        own = cosmology is None or cosmology is self.cosmology
        return Point(
            _as(Params, "params", params),
            self.mu if mu is None else as_float("mu", mu),
            None if own else _as(Cosmology, "cosmology", cosmology),
        )

    def _recipe_for(self, point: Point) -> Recipe:
        if point.cosmology is None or not self._theory.must_expand(point.cosmology):
            return self._recipe
        return self._recipe._replace(expansion=self._theory.expansion)

    def _evaluate(self, point: Point) -> tuple[dict[str, Array], Array]:
        recipe = self._recipe_for(point) if needs_recipe(point) else None
        return evaluate(self._packed, recipe, point, self.outputs, self._settings)


def require_64_bits() -> None:
    if not jax.enable_x64.value:
        raise InputError(
            "zeusjax needs JAX's 64-bit mode. Add this line at the start of the program: "
            'jax.config.update("jax_enable_x64", True)'
        )


def warn_about(point: Point, status: Array) -> None:
    """Warn, in the caller's caller, of whatever is already known to be wrong or unusual."""
    with jax.transfer_guard_device_to_host("allow"):  # as in `device_get`, which is slower
        faults = None if isinstance(status, jax.core.Tracer) else int(np.asarray(status))
    if faults == 0:
        return
    numbers = point.numbers()
    failures = list(errors(numbers))
    if faults and not failures and (fatal := faults & ~Fault.UNUSUAL):
        failures = [first_reason(fatal)]
    messages = [f"{failure} The outputs are NaN." for failure in failures] or cautions(numbers)
    for message in messages:
        warnings.warn(message, ModelWarning, stacklevel=3)


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _as(kind: type, name: str, value: Any) -> Any:
    if not isinstance(value, kind):
        raise InputTypeError(f"{name} must be a zeusjax.{kind.__name__}, not {value!r}.")
    return value


def _chosen_outputs(
    outputs: Iterable[str] | None, has_k: bool, has_uv: bool, reaches_end: bool
) -> tuple[str, ...]:
    given = {"k": has_k, "m_uv": has_uv}
    lacks = {n: [d for d in o.dims if not given.get(d, True)] for n, o in OUTPUTS.items()}
    if outputs is None:  # tau needs the history down to z = 5, which would slow every other model
        return tuple(n for n in OUTPUTS if not lacks[n] and (n != "tau" or reaches_end))
    names = [outputs] if isinstance(outputs, str) or not np.iterable(outputs) else list(outputs)
    for name in names:
        if not isinstance(name, str) or name not in OUTPUTS:
            raise unknown_name("output", name, OUTPUTS)
        if lacks[name]:
            raise InputError(f"The output {name} needs a grid of {lacks[name][0]}.")
    if not names:
        raise InputError("outputs is empty: name at least one, such as t21.")
    return tuple(name for name in OUTPUTS if name in names)
