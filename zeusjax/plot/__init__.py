"""Figures. The commands draw the others."""

from .cylinder import cylindrical_figure

__all__ = ["cylindrical_figure"]
