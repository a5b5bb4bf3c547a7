"""A network as a diagram, with buses and branches coloured by any value. The studies share it."""

from gridlane._study.drawing.diagram import Colouring as Colouring
from gridlane._study.drawing.diagram import Mark as Mark
from gridlane._study.drawing.diagram import draw_network as draw_network
from gridlane._study.drawing.diagram import size_inches as size_inches
from gridlane._study.drawing.layout import View as View
from gridlane._study.drawing.layout import view_of as view_of
