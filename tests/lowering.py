"""What can be checked of a GPU's code without a GPU."""

import re

import jax


def lowered_for_cuda(function, *arguments):
    """The text of the program, which must not call back to the host."""
    text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", text)
    assert all(name.startswith("cu") for name in re.findall(r"custom_call @(\w+)", text))
    return text
