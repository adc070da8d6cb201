"""Keep pickles opening that name a module which has since moved.

A pickle names a function or a named tuple by the module that defined it when it was written.
"""

import sys

from ._problem import result, settings
from ._solve import api

for former, module in {"_api": api, "_result": result, "_settings": settings}.items():
    sys.modules[f"{__package__}.{former}"] = module
