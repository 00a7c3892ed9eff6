"""The one compiled module. It is optional: without a C compiler, SciPy does its work."""

from setuptools import Extension, setup

kernels = Extension(
    "gtd_lpd.mspbe.solver._kernels", ["gtd_lpd/mspbe/solver/_kernels.c"], optional=True
)
setup(ext_modules=[kernels])
