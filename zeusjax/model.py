"""The model: grids, switches and a cosmology, made into a function of the astrophysics."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float

from .core.errors import InputError, InputTypeError, ModelWarning
from .core.status import failures, first_reason
from .cosmology.theory import Theory
from .inputs.angle import Mu, as_mu, model_mu
from .inputs.case import CallInputs, Case
from .inputs.keywords import with_switches
from .inputs.params import Cosmology, Params
from .inputs.printing import listed
from .inputs.ranges import raise_first, within
from .inputs.settings import Settings
from .inputs.trees import numbers, unchecked
from .numerics import eager
from .numerics.compiling import compiled_quickly
from .numerics.packing import Packed, pack
from .pipeline import evaluation
from .pipeline.assembly import Assembly
from .pipeline.deferred import tabulate
from .pipeline.doubts import cosmology_doubts, warn_about
from .pipeline.evaluation import KernelInputs, Physics, Piece
from .pipeline.forward import Kernels, compute_outputs
from .pipeline.grids import checked_axes
from .pipeline.outputs import DESCRIBED, GRID_NAMES, chosen_outputs, parts_for
from .signal import Signal


@with_switches
class Model(eqx.Module):
    """The 21-cm signal on a grid, as a function of `Params`.

    Args:
        z: Redshifts, 5 to 202, in any order. The paper's model ends at 35.
        k: Wavenumbers [1/Mpc], 0.001 to 5. Without them there are no spectra.
        cosmology: The fiducial one. Any but the default densities and h run CLASS, once.
        outputs: Names of the outputs to compute. The default is all that the grids allow, which
            takes twice as long as T21 and its power, even under `jit`.
        mu: The cosine to the line of sight: 0 has no redshift-space distortions. The default is
            "spherical", the mean over all directions, or 0.6 in the paper's model.
        class_settings: More settings for CLASS, such as those of massive neutrinos.
        m_uv: Centres of magnitude bins, for the luminosity function `uvlf`.
        m_uv_width: Their width, one for all or one for each.
        z_uv: Its redshifts, 4 to 35, if they are not `z`.
        r_bubble: Radii [Mpc], for the sizes of the bubbles.
        xray_min: The lower ends [keV] of bands, for today's `xray_background`.
        xray_max: Their upper ends.
        radio_frequency: Frequencies [MHz], for today's `radio_background`.
    """

    mu: Mu
    cosmology: Cosmology
    outputs: tuple[str, ...] = eqx.field(static=True)
    _settings: Settings = eqx.field(static=True)
    _theory: Theory = eqx.field(static=True, repr=False)
    _axes: dict[str, Array] = eqx.field(repr=False)
    _kernel_inputs: KernelInputs = eqx.field(repr=False)
    _packed: Packed[Kernels] = eqx.field(repr=False)

    _thins: ClassVar[bool] = True  # whether it may solve fewer redshifts than it gives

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
        mu: Any = None,
        class_settings: Mapping[str, Any] | None = None,
        m_uv: Any = None,
        m_uv_width: Any = 0.5,
        z_uv: Any = None,
        r_bubble: Any = None,
        xray_min: Any = None,
        xray_max: Any = None,
        radio_frequency: Any = None,
        **switches: Any,
    ) -> None:
        require_64_bits()
        settings = Settings.checked(**switches)
        grid = {"z": z, "k": k, "m_uv": m_uv, "z_uv": z_uv, "r_bubble": r_bubble}
        grid |= {"xray_min": xray_min, "xray_max": xray_max, "radio_frequency": radio_frequency}
        axes = checked_axes(settings, m_uv_width, **grid)
        names = chosen_outputs(outputs, axes, settings)

        with jax.core.eval_context():  # a model built under jit is still built only once
            fiducial = _as(Cosmology, "cosmology", Cosmology() if cosmology is None else cosmology)
            fiducial, self.mu = jax.device_put((fiducial, model_mu(mu, settings)))
            if _is_traced(fiducial):
                raise InputTypeError(
                    "A model's own cosmology cannot be traced. Build the model once, and call "
                    "model(params, cosmology=...)."
                )
            raise_first(CallInputs(Params(), self.mu, fiducial).numbers())
            self._theory = Theory(fiducial, class_settings)
            theory = self._theory.tables, fiducial
            parts = Assembly(axes, parts_for(names), settings, *theory, self._thins)
            made_from = KernelInputs(parts.kernels(), parts.grids, parts.linear)
            self._kernel_inputs, self._axes = jax.device_put((made_from, dict(axes)))
            self._packed = pack(tabulate(self._kernel_inputs.plan, parts.linear, compiled_quickly))
            for message in cosmology_doubts(self._theory, made_from, settings):
                warnings.warn(message, ModelWarning, stacklevel=5)
        self.cosmology, self.outputs, self._settings = fiducial, names, settings

    def __call__(
        self, params: Params, *, cosmology: Cosmology | None = None, mu: Any = None
    ) -> Signal:
        """The signal. A bad value gives NaN and `ok = False`, and a warning if it is concrete.

        Args:
            cosmology: Another than the fiducial one. It may differ freely in `A_s`, `n_s` and
                `modifier`, by 5% in `omega_b` and `omega_cdm`, and by 10% in `h`.
            mu: Another than the model's.
        """
        # `pipeline.forward` has the physics, in four lines: stars, light, gas and fluctuations.
        return self._guarded(compute_outputs, params, cosmology, mu)

    @property
    def z(self) -> Float[Array, " z"]:
        return self._axes["z"]

    @property
    def k(self) -> Float[Array, " k"] | None:
        return self._axes.get("k")

    def __repr__(self) -> str:
        """The grids, the cosmology, and the switches that are not the default."""
        shown = {"mu": self.mu, **self._settings.changed(), "cosmology": self.cosmology}
        shown |= {"class_settings": self._theory.extra or None, "outputs": self.outputs}
        return listed("Model", self._grid() | shown, {"k": DESCRIBED["k"].unit})

    def check(self, params: Params, *, cosmology: Cosmology | None = None, mu: Any = None) -> None:
        """Raise an InputError that gives the cause, if this call would not be `ok`."""
        inputs = self._inputs(params, cosmology, mu)
        raise_first(inputs.numbers())
        if faults := failures(int(self._evaluate(compute_outputs, inputs)["_status"])):
            raise InputError(first_reason(faults))

    def _guarded(
        self, physics: Physics, params: Params, cosmology: Cosmology | None, mu: Any
    ) -> Signal:
        """Check the inputs, run the physics compiled, and warn of what is doubtful."""
        inputs = self._inputs(params, cosmology, mu)
        found, case = self._evaluate(physics, inputs), self._case(params, cosmology, inputs.mu)
        signal = unchecked(Signal, _case=case, **self._axes, **found)
        warn_about(inputs, found["_status"], self._settings)  # last, since it waits for the result
        return signal

    @property
    def _kernels(self) -> Kernels:
        return self._packed.unpacked()

    def _grid(self) -> dict[str, Any]:
        return {name: self._axes[name] for name in GRID_NAMES if name in self._axes}

    def _case(self, params: Params, cosmology: Cosmology | None, mu: Mu) -> Case:
        return unchecked(
            Case,
            params=params,
            cosmology=self.cosmology if cosmology is None else cosmology,
            mu=mu,
            settings=self._settings,
            class_settings=tuple(self._theory.extra.items()),
        )

    def _apply(self, piece: Piece, params: Params, extra: Any) -> Any:
        """A piece of the model, with the guards and warnings of a call."""
        inputs = self._inputs(params, None, None)
        results, status = evaluation.apply(
            piece, self._packed, self._kernel_inputs, inputs, extra, self._settings
        )
        warn_about(inputs, status, self._settings)
        return results

    def _on_grid(self, kind: type["Model"] | None = None, **grid: Any) -> "Model":
        """The same model on other grids, or with other outputs."""
        grid |= {"cosmology": self.cosmology, "mu": self.mu, "class_settings": self._theory.extra}
        return (kind or Model)(**grid, **vars(self._settings))

    def _in_cosmology(self, cosmology: Cosmology) -> tuple["Model", Bool[Array, ""]]:
        """A model for many calls in this cosmology, and whether it has answers there.

        Its calls must name no other one, since it lacks the expansion about this.
        """
        inputs = self._kernel_inputs_for(cosmology)
        kernels, inputs, status = evaluation.in_cosmology(inputs, cosmology, self._settings)
        moved = {"cosmology": cosmology, "_packed": pack(kernels), "_kernel_inputs": inputs}
        ok = within(list(numbers(cosmology)), "physical") & (failures(status) == 0)
        return unchecked(Model, **vars(self) | moved), ok

    def _inputs(self, params: Params, cosmology: Cosmology | None, mu: Any) -> CallInputs:
        require_64_bits()
        fiducial = cosmology is None or cosmology is self.cosmology
        return CallInputs(
            _as(Params, "params", params),
            self.mu if mu is None else as_mu(mu),
            None if fiducial else _as(Cosmology, "cosmology", cosmology),
        )

    def _kernel_inputs_for(self, cosmology: Cosmology | None) -> KernelInputs:
        if cosmology is None or not self._theory.must_expand(cosmology):
            return self._kernel_inputs
        return self._kernel_inputs._replace(expansion=self._theory.expansion)

    def _evaluate(self, physics: Physics, inputs: CallInputs) -> dict[str, Array]:
        rebuilds = evaluation.rebuilds_kernels(inputs)
        made_from = self._kernel_inputs_for(inputs.cosmology) if rebuilds else None
        static = {"physics": physics, "names": self.outputs, "settings": self._settings}
        return eager.call(evaluation.evaluate, self._packed, made_from, inputs, **static)


def require_64_bits() -> None:
    if not jax.enable_x64.value:
        raise InputError(
            "zeusjax needs JAX's 64-bit mode. Add this line at the start of the program: "
            'jax.config.update("jax_enable_x64", True)'
        )


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _as(kind: type, name: str, value: Any) -> Any:
    if not isinstance(value, kind):
        raise InputTypeError(f"{name} must be a zeusjax.{kind.__name__}, not {value!r}.")
    return value
