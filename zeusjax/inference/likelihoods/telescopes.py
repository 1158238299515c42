"""The noise of an array in two dimensions, from 21cmSense (Pober et al. 2013, 2014)."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...core.constants import FREQUENCY_21_MHZ
from ...core.errors import InputError, ModelWarning, unknown_name
from ...core.files import atomic_path, cache_folder, read_text
from ...inputs.axes import AXES, Axis, checked_axis
from ...io.tables.memory import from_columns
from ...io.tables.sheet import Sheet
from ...io.tables.sources import is_path


class Telescope(NamedTuple):
    profile: str  # of 21cmSense
    band: tuple[float, float]  # [MHz]


TELESCOPES = {
    "ska-low": Telescope("SKA-LOW1-core", (50, 350)),
    "hera": Telescope("HERA-H1C-IDR3", (50, 250)),  # with the dishes of the finished core
    "mwa": Telescope("MWA-PhaseII", (70, 300)),
    "ska-low1-core": Telescope("SKA-LOW1-core", (50, 350)),
    "ska-low1-central": Telescope("SKA-LOW1-central", (50, 350)),
    "hera-h1c-idr3": Telescope("HERA-H1C-IDR3", (100, 200)),
    "mwa-phaseii": Telescope("MWA-PhaseII", (70, 300)),
}
HERA_SIDE, HERA_SPACING = 11, 14.6  # dishes, and metres (DeBoer et al. 2017)
# The wedge of 21cmSense, and whether baselines that partly overlap add coherently.
FOREGROUNDS = {
    "pessimistic": ("moderate", False),
    "moderate": ("moderate", True),
    "optimistic": ("optimistic", True),
    "none": ("foreground_free", True),
}
BINS_PER_DECADE = 8  # of k_perp
CACHE_FORMAT = 1
BANDS = Axis(AXES["z"].low, AXES["z"].high, 100)
LARGEST_YAML = 5_000_000


class Campaign(NamedTuple):
    """What a user asks of an array. None leaves a setting to 21cmSense, or to the user's object."""

    hours: Any = None
    foregrounds: Any = None
    track: Any = None
    bandwidth: Any = None


class NoiseCells(NamedTuple):
    """Bins of k_perp at each k_par [1/Mpc], and their errors for the signal at which two agree."""

    k_perp: Float[np.ndarray, " cell"]
    k_par: Float[np.ndarray, " cell"]
    thermal: Float[np.ndarray, " cell"]  # which is also the sample variance, at that signal
    whole: Float[np.ndarray, " cell"]
    signal: Float[np.ndarray, " cell"]


def is_telescope(source: Any) -> bool:
    """Whether this names or describes an array, and is no table of its noise."""
    if not is_path(source):
        return any(kind.__module__.startswith("py21cmsense") for kind in type(source).__mro__)
    is_name = isinstance(source, str) and source.lower() in TELESCOPES
    return is_name or Path(source).suffix.lower() in (".yaml", ".yml")


@contextmanager
def _quiet_21cmsense() -> Iterator[Any]:
    """With no progress bars and no downloads. Its refusals become ours."""
    try:
        import py21cmsense
    except ImportError:
        raise InputError(
            "An array's noise needs 21cmSense: pip install 'zeusjax[sense]'."
        ) from None
    from astropy.utils import iers

    shown, py21cmsense.config.PROGRESS = py21cmsense.config.PROGRESS, False
    try:
        with iers.conf.set_temp("auto_download", False):
            yield py21cmsense
    except InputError:
        raise
    except (AssertionError, AttributeError, KeyError, OSError, TypeError, ValueError) as error:
        raise InputError(f"21cmSense cannot use this array: {error!r}") from error
    finally:
        py21cmsense.config.PROGRESS = shown


def _from_yaml(sense: Any, path: Path) -> Any:
    """An observatory or an observation. The tag that unpickles a file could run any code."""
    import yaml
    from astropy.io.misc.yaml import AstropyLoader

    tags = AstropyLoader.yaml_constructors
    AstropyLoader.yaml_constructors = {tag: x for tag, x in tags.items() if tag != "!pickle"}
    try:
        top = yaml.compose(read_text(path, LARGEST_YAML))
        keys = [key.value for key, _ in top.value] if isinstance(top, yaml.MappingNode) else []
        for key, kind in (("antpos", sense.Observatory), ("observatory", sense.Observation)):
            if key in keys:
                return kind.from_yaml(str(path))
    except yaml.YAMLError as error:
        raise InputError(f"Cannot read {path} ({' '.join(str(error).split())}).") from None
    finally:
        AstropyLoader.yaml_constructors = tags
    raise InputError(f"{path} describes no observatory or observation of 21cmSense.")


def _opened(sense: Any, source: Any) -> Any:
    """An object of 21cmSense."""
    from astropy import units

    if not isinstance(source, str) or (name := source.lower()) not in TELESCOPES:
        return _from_yaml(sense, Path(source)) if is_path(source) else source
    array = sense.Observatory.from_profile(TELESCOPES[name].profile)
    if name != "hera":
        return array
    dishes = sense.hera(HERA_SIDE, separation=HERA_SPACING * units.m, split_core=True)
    return array.clone(antpos=dishes)


def _completed(sense: Any, given: Any) -> Any:
    """A `PowerSpectrum` of 21cmSense, with its defaults for whatever is left open."""
    if isinstance(given, sense.Observatory):
        given = sense.Observation(observatory=given)
    return sense.PowerSpectrum(observation=given) if isinstance(given, sense.Observation) else given


def _positive(name: str, value: Any, unit: str) -> float:
    value = value.to_value(unit) if hasattr(value, "unit") else value
    return float(checked_axis(name, value, Axis(1e-3, 1e6, 1, f" {unit}"))[0])


def _planned(sense: Any, spectrum: Any, frequency: float, plan: Campaign) -> Any:
    """At one frequency [MHz], and for a flat signal of 1 mK^2."""
    import attrs
    from astropy import units

    class Flat(sense.theory.TheoryModel):  # type: ignore[name-defined]
        def delta_squared(self, z: float, k: np.ndarray) -> Any:
            return np.ones_like(k) * units.mK**2

    given = spectrum.observation
    settings = attrs.asdict(given, recurse=False) | {"frequency": frequency * units.MHz}
    if given.track is None and given.lst_bin_size == given.observation_duration:
        del settings["lst_bin_size"]  # a drift scan's, which follows the width of the beam
    if plan.track is not None:
        track = _positive("track", plan.track, "hour") * units.hour
        settings |= {"track": track, "lst_bin_size": track}
        settings["time_per_day"] = max(track, given.time_per_day)
    if plan.bandwidth is not None:
        width = _positive("bandwidth", plan.bandwidth, "MHz") * units.MHz
        channels = round(given.n_channels * float(width / given.bandwidth))
        settings |= {"bandwidth": width, "n_channels": max(channels, 3)}
    if settings["bandwidth"] >= settings["frequency"]:
        raise InputError("The bandwidth must be below the frequency. It is taken to be in MHz.")
    wedge = spectrum.foreground_model
    if plan.foregrounds is not None:
        if not isinstance(plan.foregrounds, str) or plan.foregrounds not in FOREGROUNDS:
            raise unknown_name("foregrounds", plan.foregrounds, FOREGROUNDS)
        wedge, settings["coherent"] = FOREGROUNDS[plan.foregrounds]
    observation = sense.Observation(**settings)
    return spectrum.clone(observation=observation, foreground_model=wedge, theory_model=Flat())


def _calculated(spectrum: Any) -> NoiseCells:
    """21cmSense's errors, added with inverse variances in bins of k_perp."""
    found, h = spectrum.calculate_sensitivity_2d(compute_all=True), spectrum.cosmo.h
    across = h * np.array([k.value for k in found["thermal"]])
    along = h * spectrum.kparallel.value
    thermal, share = (
        np.array([x.to_value("mK2") for x in found[part].values()]).reshape(-1, len(along))
        for part in ("thermal", "sample")
    )
    ring, column = np.nonzero(np.isfinite(thermal))
    thermal, share, across = thermal[ring, column], share[ring, column], across[ring]
    step = np.floor(BINS_PER_DECADE * np.log10(np.maximum(across, along[0] / 4)))
    bins, cell = np.unique(np.column_stack([step, column]), axis=0, return_inverse=True)

    def combined(error: np.ndarray) -> np.ndarray:
        return np.bincount(cell, error**-2.0) ** -0.5

    signal = combined(thermal) / combined(share)
    whole = combined(each := thermal + share * signal[cell])
    k_perp = np.sqrt(np.bincount(cell, (across / each) ** 2)) * whole
    return NoiseCells(k_perp, along[bins[:, 1].astype(int)], combined(thermal), whole, signal)


def _cached(spectrum: Any, version: str) -> NoiseCells:
    """A damaged entry is made again. A user's function has no lasting name, and so no entry."""
    settings = [spectrum.observation, spectrum.foreground_model, spectrum.horizon_buffer]
    settings += [spectrum.no_ns_baselines, spectrum.systematics_mask]
    with np.printoptions(threshold=2**62, precision=17):
        identity = repr([CACHE_FORMAT, version, *settings])
    if " at 0x" in identity:
        return _calculated(spectrum)
    path = cache_folder() / "noise" / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.npz"
    with suppress(Exception), np.load(path) as stored:
        return NoiseCells(*stored["cells"])
    cells = _calculated(spectrum)
    with suppress(OSError, InputError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary:
            np.savez(temporary, cells=np.stack(cells))
    return cells


def own_shares(frequency: np.ndarray, width: float) -> np.ndarray:
    """Of each band's volume. Where bands overlap, they divide the modes between them."""
    ends = np.sort(np.concatenate([frequency - width / 2, frequency + width / 2]))
    inside = np.abs((ends[1:] + ends[:-1])[None] / 2 - frequency[:, None]) < width / 2
    return inside @ (np.diff(ends) / np.maximum(inside.sum(axis=0), 1)) / width


def _frequencies(source: Any, z: Any, frequency: Any, own: float | None) -> np.ndarray:
    if z is not None and frequency is not None:
        raise InputError("Give an array either z or frequency, and not both.")
    if z is None and (frequency := own if frequency is None else frequency) is None:
        raise InputError("An array needs the centres of its bands: give z, or frequency in MHz.")
    if z is None:
        ends = FREQUENCY_21_MHZ / (1 + np.array([BANDS.high, BANDS.low]))
        found = checked_axis("frequency", frequency, Axis(ends[0], ends[1], BANDS.longest, " MHz"))
    else:
        found = FREQUENCY_21_MHZ / (1 + checked_axis("z", z, BANDS))
    if isinstance(source, str) and source.lower() in TELESCOPES:
        low, high = TELESCOPES[source.lower()].band
        for outside in found[(found < low) | (found > high)][:1]:
            message = f"{source} observes at {low} to {high} MHz, and not at {outside:.4g} MHz."
            warnings.warn(message, ModelWarning, stacklevel=5)
    return found


def array_noise(source: Any, z: Any, frequency: Any, plan: Campaign) -> tuple[Sheet, str]:
    """A table of the cells outside the wedge, and how they were observed."""
    name, parts = str(source) if is_path(source) else "the array in memory", []
    with _quiet_21cmsense() as sense:
        spectrum = _completed(sense, given := _opened(sense, source))
        has_own = not isinstance(given, sense.Observatory)
        own = float(spectrum.frequency.to_value("MHz")) if has_own else None
        centres = _frequencies(source, z, frequency, own)
        planned = [_planned(sense, spectrum, centre, plan) for centre in centres]
        observation = planned[0].observation
        night, width = (
            observation.time_per_day.to_value("hour"),
            observation.bandwidth.to_value("MHz"),
        )
        usual = night * observation.n_days
        hours = usual if plan.hours is None else _positive("hours", plan.hours, "hour")
        if hours < night:
            raise InputError(f"hours must be at least one night, which has {night:g}.")
        shares = own_shares(centres, width)
        for centre, one, share in zip(centres, planned, shares, strict=True):
            k_perp, k_par, thermal, whole, signal = _cached(one, sense.__version__)
            # More nights on the same fields lower each mode's noise in proportion.
            errors = np.stack([thermal, whole]) * usual / hours / np.sqrt(share)
            columns = np.full(len(k_par), centre), k_perp, k_par, *errors, signal * usual / hours
            parts.append(np.stack(columns)[:, np.hypot(k_perp, k_par) <= AXES["k"].high])
    nu, k_perp, k_par, thermal, whole, signal = np.hstack(parts)
    if not len(nu):
        raise InputError(f"{name} sees no mode outside the wedge.")
    table = {"frequency [MHz]": nu, "bandwidth [MHz]": width, "k_perp [1/Mpc]": k_perp}
    table |= {"k_par [1/Mpc]": k_par, "sigma [mK2]": whole, "delta_sq [mK2]": signal}
    table |= {"thermal [mK2]": thermal, "sample [mK2]": thermal}
    wedge = plan.foregrounds or planned[0].foreground_model
    remark = f"from 21cmSense, for {hours:g} hours and foregrounds = {wedge}"
    remark += "; bands that overlap share their modes" * bool(shares.min() < 0.999)
    return from_columns(name, table.items()), remark
