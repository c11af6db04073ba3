"""Runs before each notebook of the site, so that its output does not depend on the machine."""

import textwrap
import warnings

import tqdm

warnings.formatwarning = lambda message, category, *_: (
    textwrap.fill(f"{category.__name__}: {message}", 80) + "\n"
)
# Progress bars appear only where the machine is slow.
tqdm.tqdm = lambda **_: tqdm.std.tqdm(disable=True)
