"""Keeps built models on disk, so that the command line need not trace a case's grid twice."""

import hashlib
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..core.errors import ModelWarning
from ..core.files import atomic_path, cache_folder
from ..cosmology.theory import Theory
from ..inputs.angle import model_mu
from ..inputs.case import CallInputs, Case
from ..inputs.params import Params
from ..inputs.settings import Settings
from ..inputs.trees import unchecked
from ..model import Model
from ..numerics.compiling import QUICK
from ..pipeline.evaluation import evaluate, rebuilds_kernels
from ..pipeline.forward import compute_outputs
from ..signal import Signal

KEPT = 20  # models, of a few MB each


def _key(arguments: Mapping[str, Any], params: Params) -> str:
    """All that the compiled call depends on: the code, the model, and the shape of the values."""
    digest = hashlib.sha256(f"{jax.__version__} {jax.default_backend()}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.[np][py]*")):
        if path.suffix in (".py", ".npz"):
            digest.update(path.read_bytes())
    leaves, structure = jax.tree.flatten(dict(arguments))
    values = [leaf.tolist() if hasattr(leaf, "tolist") else leaf for leaf in leaves]
    shapes = jax.tree.structure(params), [leaf.shape for leaf in jax.tree.leaves(params)]
    digest.update(repr((structure, values, shapes)).encode())
    return digest.hexdigest()[:32]


def _build(model: Model, inputs: CallInputs) -> dict[str, np.ndarray]:
    kernel_inputs = model._kernel_inputs if rebuilds_kernels(inputs) else None
    constants, structure = jax.tree.flatten((model._packed, kernel_inputs, model._grid()))

    def call(constants: list, values: list) -> dict:
        kernels, kernel_inputs, grid = jax.tree.unflatten(structure, constants)
        moved = jax.tree.unflatten(jax.tree.structure(inputs), values)
        names, settings = model.outputs, model._settings
        return grid | evaluate(kernels, kernel_inputs, moved, compute_outputs, names, settings)

    program = jax.export.export(jax.jit(call))(constants, jax.tree.leaves(inputs)).serialize()
    return {"program": np.frombuffer(program, np.uint8)} | {
        f"{i:04}": np.asarray(constant) for i, constant in enumerate(constants)
    }


def run_once(arguments: Mapping[str, Any], params: Params) -> tuple[Signal, CallInputs, jax.Array]:
    """What `Model(**arguments)(params)` gives, with its inputs and its status.

    Only the shipped cosmology is kept, since any other also depends on the installed CLASS.
    """
    settings = Settings.among(arguments)
    inputs = CallInputs(params, model_mu(arguments.get("mu"), settings), None)
    theory = Theory(arguments["cosmology"], arguments["class_settings"])
    path = cache_folder() / "models" / f"{_key(arguments, params)}.npz"
    stored = None
    with suppress(Exception), np.load(path) as file:  # absent, or damaged in any way
        stored = dict(file)
    if stored is None:
        with warnings.catch_warnings(record=True) as caught:
            model = Model(**arguments)
        doubts = [str(one.message) for one in caught if one.category is ModelWarning]
        stored = _build(model, inputs) | {"warnings": np.array(doubts, str)}
        if theory.is_shipped:
            _keep(path, stored)
    for message in stored.pop("warnings"):
        warnings.warn(str(message), ModelWarning, stacklevel=2)
    program = jax.export.deserialize(bytearray(stored.pop("program")))
    found = jax.jit(program.call, compiler_options=QUICK)(
        [stored[name] for name in sorted(stored)], jax.tree.leaves(inputs)
    )
    case = Case(params, arguments["cosmology"], inputs.mu, settings, tuple(theory.extra.items()))
    return unchecked(Signal, _case=case, **found), inputs, found["_status"]


def _keep(path: Path, arrays: dict[str, Any]) -> None:
    with suppress(OSError, ValueError):  # a cache that cannot be written is not used
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary:
            np.savez(temporary, **arrays)
        for old in sorted(path.parent.glob("[!.]*.npz"), key=lambda p: p.stat().st_mtime)[:-KEPT]:
            old.unlink()
