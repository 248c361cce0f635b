"""Module names that released pickles look for, although their classes now live elsewhere."""

import sys

from vicon.published import bounds

sys.modules["vicon.engines.bounds"] = bounds
