"""Filling the HTML templates. Every value is escaped."""

import functools
from typing import Any

import jinja2

from rsreg_dask.io.fit import Fit
from rsreg_dask.views import wording


def render(template: str, fit: Fit, **values: Any) -> str:
    """The template, which is also given the fit, its verdict and its key figures."""
    return (
        _environment()
        .get_template(template)
        .render(
            fit=fit, verdict=wording.verdict_on(fit), figures=wording.key_figures(fit), **values
        )
    )


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rsreg_dask.views"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(pixels=wording.pixels, percent=wording.percent)
    return environment
