"""The pages' templates. Whatever is filled in is escaped."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined


def fill(template: str, /, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("thzinv_cli.report", "."), autoescape=True, undefined=StrictUndefined
    )
    environment.filters["num"] = lambda value, spec=".3g": "–" if value is None else format(value, spec)
    return environment.get_template(template).render(values)
