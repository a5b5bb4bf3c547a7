"""A network as a diagram, with buses and branches coloured by any value. The studies share it."""

from gridlane.drawing.diagram import Colouring, Mark, draw_network, size_inches
from gridlane.drawing.layout import View, view_of

__all__ = ["Colouring", "Mark", "View", "draw_network", "size_inches", "view_of"]
