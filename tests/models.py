"""Arguments that several files of tests share, so that they also share the compiled code."""

import pytest

# The cheapest model to compile, for tests whose subject is not the physics.
POP2_ONLY = {"physics": "zeus21", "pop3": False}
# The default model, from the end of reionization to the first stars.
FULL = {"z": [5, 6.5, 8, 12, 18, 35], "k": [0.03, 0.2, 1.5], "outputs": ["t21", "delta_sq_21"]}

IONIZED = "The gas is over 20% ionized"
# For tests of the paper's model that ask for its power in ionized gas on purpose.
ionized = pytest.mark.filterwarnings(f"ignore:{IONIZED}:zeusjax.ModelWarning")
