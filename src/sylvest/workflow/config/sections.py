"""What every section of survey.toml has in common: known keys only, and paths relative to the file."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails

from sylvest.errors import InputError, suggest
from sylvest.io.crs import parse_crs
from sylvest.io.remote.address import is_address, redacted


def resolved(value: Any, info: ValidationInfo) -> Any:
    """A path made relative to the survey file. From Python, where there is no file, objects pass too."""
    folder = (info.context or {}).get("folder")
    if folder is None:
        return os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(value, str) or not value.strip():
        raise ValueError('must be a path in quotes, such as "plots.csv".')
    if is_address(value):
        info.context["paths"].append(value.strip())  # type: ignore[index]
        return value.strip()
    file, bar, layer = value.strip().partition("|")
    # A survey written on Windows must run elsewhere too.
    path = Path(os.path.expanduser(file.replace("\\", "/")))  # noqa: PTH111, which never raises
    source = f"{folder / path}{bar}{layer}"
    info.context["paths"].append(source)  # type: ignore[index]
    return source


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number.")
    return value


def _checked_crs(value: Any) -> Any:
    parse_crs(value)
    return value


Source = Annotated[Any, BeforeValidator(resolved)]
Sources = Annotated[list[Source], BeforeValidator(lambda each: each if isinstance(each, list) else [each])]
Number = Annotated[float, BeforeValidator(_no_truth_value), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Crs = Annotated[Any, BeforeValidator(_checked_crs)]


class Section(BaseModel):
    """A table of survey.toml. One that has a `file` may be given as just that."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True, protected_namespaces=())

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        return ((name, redacted(value)) for name, value in super().__repr_args__())

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return {"file": given} if "file" in cls.model_fields and not isinstance(given, list) else given
        unknown = [
            f"has the unknown key {key!r}. {suggest(str(key), cls.model_fields)}"
            for key in given
            if key not in cls.model_fields
        ]
        if unknown:
            raise ValueError(" It ".join(unknown))
        return given

    @classmethod
    def checked(cls, given: Any, source: str, context: dict[str, Any] | None = None) -> Self:
        """The section, or one error that lists every problem in it."""
        try:
            return cls.model_validate(given, context=context)
        except ValidationError as error:
            raise InputError("\n".join(f"{source}: {_described(each)}" for each in error.errors())) from None


def _described(error: ErrorDetails) -> str:
    *tables, key = [str(part) for part in error["loc"] if not isinstance(part, int)] or [""]
    if not key:
        place = ""
    elif isinstance(error["input"], Mapping) and error["type"] == "value_error":
        place = f"[{'.'.join([*tables, key])}] "
    else:
        place = f"`{key}` under [{'.'.join(tables)}] " if tables else f"`{key}` "
    if error["type"] == "missing":
        return f"{place}is missing. Add it."
    if error["type"] == "value_error":
        cause = error["ctx"]["error"]
        return f"{place}is wrong: {cause}" if isinstance(cause, InputError) and place else f"{place}{cause}"
    if error["type"] in ("model_type", "dict_type"):
        return f"{place}must be a section, with keys of its own under it."
    return f"{place}is {redacted(str(error['input']))[:60]!r}, but {error['msg'].removeprefix('Input ')}."
