"""Problems that several files of tests share."""

from zeusjax.inference import Global, Problem

from .models import POP2_ONLY
from .reference_tables import table

GALAXIES = """
[model]
physics = "zeus21"

[free]
"pop2.epsilon" = { log_uniform = [0.01, 0.5] }
"pop2.alpha" = { normal = [0.5, 0.02] }

[[data]]
kind = "uvlf"
path = "counts.csv"
"""


def write_galaxies(folder):
    """A problem that is quick to sample: the paper's luminosity function at z = 6, to 10%."""
    rows = [f"{z},{m},{phi},{phi / 10}" for z, m, phi, _ in table("stages/uv_luminosity_function")]
    (folder / "counts.csv").write_text("\n".join(["z,m_uv,phi,sigma", *rows[:5]]))
    (folder / "galaxies.toml").write_text(GALAXIES)
    return folder / "galaxies.toml"


def two_modes():
    """Weak coupling and strong heating give the same T21."""
    free = {"pop2.epsilon": {"log_uniform": [0.01, 0.5]}}
    return Problem(data=Global({"z": 15, "t21": -69, "sigma": 2}), free=free, **POP2_ONLY)
