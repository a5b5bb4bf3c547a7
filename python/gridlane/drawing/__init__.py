"""A network as a diagram, with buses and branches coloured by any value. The studies share it."""

from gridlane.drawing.diagram import Colouring as Colouring
from gridlane.drawing.diagram import Mark as Mark
from gridlane.drawing.diagram import draw_network as draw_network
from gridlane.drawing.diagram import size_inches as size_inches
from gridlane.drawing.layout import View as View
from gridlane.drawing.layout import view_of as view_of
