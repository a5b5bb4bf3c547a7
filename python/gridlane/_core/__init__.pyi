from . import bounds as bounds
from . import detection as detection
from . import files as files
from . import search as search
