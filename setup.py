"""The C extension, which pyproject.toml cannot yet declare. Without a compiler it is left out."""

import os
from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("parfrac/lines/c")
# No flag names a CPU: the loops for each instruction set are chosen at run time.
FLAGS = ["-O3", "-g0", "-std=gnu11", "-fopenmp-simd", "-fno-math-errno", "-ffp-contract=fast"]
FLAGS += ["-fno-strict-aliasing"]

LOOPS = Extension(
    "parfrac.lines._loops",
    sources=[str(FOLDER / "module.c")],
    depends=sorted(map(str, FOLDER.glob("*.h"))),
    extra_compile_args=FLAGS + os.environ.get("PARFRAC_CFLAGS", "").split(),
    py_limited_api=True,
    optional=True,
)

setup(
    # The scripts set this for an editable install into a checkout whose extension is up to date.
    ext_modules=[] if os.environ.get("PARFRAC_KEEP_EXTENSION") else [LOOPS],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
