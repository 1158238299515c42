"""Public data sets that can be named in place of a path."""

import atexit
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from ...core.errors import InputError
from ...core.files import cache_folder

FOLDER_VARIABLE = "ZEUSJAX_DATA"
HOST = "https://raw.githubusercontent.com"
RETRIES = 2
EOR_LIMITS = "EoRImaging/eor_limits/8549925124a939d92cc7e80142a40481ddfc44db/src/eor_limits/data"


class Download(NamedTuple):
    path: str  # below the host: repository, commit and file
    sha256: str


SOURCES = {
    "hera": Download(
        "21cmfast/21CMMC/31b6e0e83526b5a4026eb3ba6c876213c344bf5a/"
        "src/py21cmmc/data/HERA_H1C_IDR3.npz",
        "6f2d6a20423da845af45326af4f6e93ee6fa99bb0d0363bf35b53037f80827b8",
    ),
    "hst": Download(
        "NNSSA/GALLUMI_public/e6f077590e6fcd2443d9e9f272c8250df505601f/"
        "MontePython_files/Data/UVLF_HST.txt",
        "f32550a8b7b49cb585f82516ca864c78f35cb7a5369fbe65d97d56d085542bef",
    ),
    "jwst": Download(
        "nicolaslsc/UVLF_likelihood_cobaya/274567c9a404347fc69f7625c8df0d265d584f1b/UVLF_JWST.txt",
        "e872646ef959020aa253e015d21eae46df4615a7f6d52f5243e6f2a9866a386d",
    ),
    "hera2026": Download(
        f"{EOR_LIMITS}/HERA2026.yaml",
        "ebe93347178eb77e45d1f0d5caf9ba8be0f8c99b2129528e7b85188e96239cc7",
    ),
    "mertens2025": Download(
        f"{EOR_LIMITS}/Mertens2025.yaml",
        "33e8b75f3e75f544d2d146e408f4c6fc018e29999aff60c48f4fb85e0cf58f3a",
    ),
}


@cache
def _scratch_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="zeusjax-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _folder_for(file: str) -> Path:
    """The cache, unless it lacks the file and cannot be written."""
    folder = cache_folder() / "data"
    with suppress(OSError):
        if not (folder / file).is_file():
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        return folder
    return _scratch_folder()


def _download(source: Download) -> Path:
    import pooch

    url, file = f"{HOST}/{source.path}", Path(source.path).name
    store = pooch.Pooch(_folder_for(file), HOST, {file: source.sha256}, {file: url}, RETRIES)
    try:
        return Path(store.fetch(file))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or type(error).__name__
        if (response := getattr(error, "response", None)) is not None:
            reason = f"HTTP {response.status_code} {response.reason}"
        elif "SHA256" in str(error):
            reason = "it does not have the expected hash"
        raise InputError(
            f"Cannot download {url} ({reason}). Put the file in a folder, and name that folder "
            f"in {FOLDER_VARIABLE}."
        ) from None


def named_or_source(path: Any, *names: str) -> Any:
    """`path`, or if it is one of these names, that data set: in the user's folder or downloaded."""
    if not isinstance(path, str) or path not in names:
        return path
    if not (folder := os.environ.get(FOLDER_VARIABLE)):
        return _download(SOURCES[path])
    file = Path(SOURCES[path].path).name
    if not (local := Path(folder).expanduser() / file).is_file():
        raise InputError(f"{FOLDER_VARIABLE} is {folder}, but there is no {file} in it.")
    return local
