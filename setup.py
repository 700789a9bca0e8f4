"""Lists the packages, which pyproject.toml cannot find while the models lie beside them."""

from setuptools import find_packages, setup

setup(packages=[*find_packages(include=["ftcopt", "ftcopt.*"]), "ftcopt.models"])
