"""The keys of a model file and the type of each."""

import datetime as dt
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
)

from kermack._errors import KermackError, shorten, suggest
from kermack._language.document import Document

FORMAT = 1
MOST_NESTING = 20


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308


def is_expression(value: object) -> bool:
    return _is_number(value) or isinstance(value, str)


def _is_values(value: object) -> bool:
    if isinstance(value, list | dict):
        return all(map(_is_values, value.values() if isinstance(value, dict) else value))
    return is_expression(value)


def _is_label(value: object) -> bool:
    return isinstance(value, str | int | dt.date)


def _is_labels(value: object) -> bool:
    return all(map(_is_label, value)) if isinstance(value, list) else _is_label(value)


def _accepting(test: Callable[[Any], bool], words: str) -> PlainValidator:
    def validate(value: Any) -> Any:
        if not test(value):
            raise ValueError(f"should be {words}")
        return value

    return PlainValidator(validate)


def _json(*types: str) -> WithJsonSchema:
    return WithJsonSchema({"type": list(types)})


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Expression = Annotated[
    float | str,
    _accepting(is_expression, "a finite number, or an expression in quotes"),
    _json("number", "string"),
]
Moment = Annotated[
    float | str | dt.date,
    _accepting(lambda v: is_expression(v) or isinstance(v, dt.date), "a number or a date"),
    _json("number", "string"),
]
Values = Annotated[
    Any,
    _accepting(_is_values, "a finite number, or a list or table of them"),
    _json("number", "string", "array", "object"),
]
Delay = Annotated[
    Any,
    _accepting(
        lambda v: all(map(_is_number, v)) if isinstance(v, list) else is_expression(v),
        "a time, a list of shares, or a distribution in quotes",
    ),
    _json("number", "string", "array"),
]
Label = Annotated[str | int, _accepting(_is_label, "text"), _json("string", "integer")]
Labels = Annotated[
    Any, _accepting(_is_labels, "text or a list of texts"), _json("string", "integer", "array")
]
Names = Annotated[list[str], BeforeValidator(_listed, json_schema_input_type=str | list[str])]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)


Kind = TypeVar("Kind", bound=Table)


class TimeTable(Table):
    """The span of the run. Every rate is per `unit`."""

    unit: Literal["day", "week", "month", "year"] = "day"
    start: Moment | None = None
    duration: Positive | None = None
    end: Moment | None = None
    every: Positive | None = None


class SourceTable(Table):
    """Where values come from. `by` names the column that holds each stratum's labels."""

    file: str | None = None
    time: Names | None = None
    column: Names | None = None
    where: dict[str, Labels] = {}
    by: dict[str, Names] = {}
    sum: bool = False
    weeks: Literal["mmwr", "iso"] | None = None
    dates: Literal["dmy", "mdy", "ymd", "number"] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: Label | None = None
    encoding: str | None = None


class DataTable(SourceTable):
    """Source keys shared by all observations."""

    kind: Literal["level", "new", "cumulative", "cases"] | None = None
    dated: Literal["start", "end"] | None = None
    falls: Literal["drop", "zero", "lower"] | None = None
    absent: Literal["missing", "zero"] | None = None
    first: Moment | None = Field(default=None, alias="from")
    until: Moment | None = None


class ObserveTable(DataTable):
    """A series of data, the quantity in the model that it measures, and its noise."""

    model: str
    noise: str | None = None
    delay: Delay | None = None
    weekday: bool = False


class ParameterTable(SourceTable):
    """A parameter: its values, its bounds if it is fitted, and its prior."""

    value: Values | None = None
    fit: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    prior: str | None = None
    over: Names = []
    R0: Expression | None = None
    times: list[Moment] | None = None
    between: Literal["step", "linear", "smooth"] | None = None
    merge: Literal["sum"] | None = None
    bands: Positive | list[float] | None = None
    population: str | None = None
    balance: bool = False
    transpose: bool = False


class ProfileTable(Table):
    """Values at times since entering a compartment, joined by straight lines."""

    times: Annotated[list[float], Field(min_length=2)]
    values: Annotated[list[float], Field(min_length=2)]


class StageTable(Table):
    """The length of stay in a compartment. Its mean is set by the flows in `clock`."""

    n: Expression | None = None
    stay: str | None = None
    survival: ProfileTable | None = None
    infectivity: ProfileTable | None = None
    clock: Names | None = None
    continues: Names = []


class StratumTable(SourceTable):
    """The labels of a stratum's levels."""

    labels: list[Label] | None = None


class ChangeTable(Table):
    set: dict[str, Values] = {}
    multiply: dict[str, Values] = {}


class InterventionTable(ChangeTable):
    """A change to parameters, or a movement of people, at set times or when a condition holds."""

    start: Moment | None = None
    end: Moment | None = None
    every: Expression | None = None
    when: Moment | None = None
    until: Moment | None = None
    move: dict[str, Expression] = {}
    add: dict[str, Expression] = {}


class ScenarioTable(ChangeTable):
    """What differs from the baseline."""

    without: Names = []
    interventions: dict[str, InterventionTable] = {}
    last_phase: str | None = None


class AnalysisTable(Table):
    """What `analyse` and the report are asked, beyond what they always give."""

    threshold: str | None = None
    chaos: bool = False
    growth_rate: Annotated[float, Field(allow_inf_nan=False)] | None = None
    final_size: Annotated[float, Field(gt=0, lt=1)] | None = None
    plane: Annotated[list[str], Field(min_length=2, max_length=2)] | None = None


class SweepTable(Table):
    """Results over one or two parameters, each a list of values or "low:high:count"."""

    over: dict[str, Values]
    results: Names = ["R0"]


class SolverTable(Table):
    """How the equations are solved."""

    method: Literal["ode", "euler", "exact", "binomial"] = "ode"
    step: Positive | None = None
    relative_tolerance: Annotated[float, Field(ge=1e-13, le=0.01)] = 1e-8
    absolute_tolerance: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0


def _short_for(key: str, forms: Any) -> BeforeValidator:
    """Let a bare value stand for a table that holds it under `key`."""
    return BeforeValidator(
        lambda value: value if isinstance(value, dict) else {key: value},
        json_schema_input_type=forms,
    )


class ModelTables(Table):
    """A Kermack model file."""

    format: Literal[1]
    title: str = ""
    infected: Names | None = None
    time: TimeTable
    strata: dict[
        str, Annotated[StratumTable, _short_for("labels", list[str | int] | StratumTable)]
    ] = {}
    phases: dict[str, Moment] = {}
    compartments: Annotated[dict[str, Expression], Field(min_length=1)]
    parameters: dict[
        str, Annotated[ParameterTable, _short_for("value", float | str | ParameterTable)]
    ] = {}
    derived: dict[str, Expression] = {}
    flows: dict[str, str] = {}
    stages: dict[str, Annotated[StageTable, _short_for("n", int | str | StageTable)]] = {}
    interventions: dict[str, InterventionTable] = {}
    data: DataTable = DataTable()
    observe: dict[str, ObserveTable] = {}
    scenarios: dict[str, ScenarioTable] = {}
    analysis: AnalysisTable = AnalysisTable()
    sweeps: dict[str, SweepTable] = {}
    solver: SolverTable = SolverTable()


def plain(value: Any, depth: int = 0) -> Any:
    """A copy made of what TOML holds, so that tuples, arrays and paths work from Python."""
    if depth > MOST_NESTING:
        raise KermackError(f"Lists and tables may nest {MOST_NESTING} deep.")
    if isinstance(value, Mapping):
        return {str(key): plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, depth + 1) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist(), depth + 1)
    return str(value) if hasattr(value, "__fspath__") else value


def amended(table: Kind, changes: Mapping[str, Any]) -> Kind:
    """A table with the arguments that a caller gave in place of its keys, checked like them."""
    given = {key: plain(value) for key, value in changes.items() if value is not None}
    try:
        return type(table)(**{key: getattr(table, key) for key in table.model_fields_set} | given)
    except ValidationError as error:
        fault = error.errors()[0]
        name = str(fault["loc"][0])
        if fault["type"] == "extra_forbidden":
            hint = suggest(name, type(table).model_fields, "keys")
            raise KermackError(f"Unknown key '{name}'. {hint}") from None
        raise KermackError(_explain((name,), fault)) from None


def validate(tables: Mapping[str, Any], document: Document) -> ModelTables:
    version = tables.get("format")
    if _is_number(version) and FORMAT < tables["format"] < math.inf:
        raise document.error(
            ("format",), f"This Kermack reads format {FORMAT}, not {version}. Upgrade Kermack."
        )
    try:
        return ModelTables.model_validate(plain(tables))
    except ValidationError as error:
        # A misspelt key also leaves a required one missing; the misspelling is the cause.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        key = tuple(p for p in fault["loc"] if isinstance(p, str) and "float" not in p)
        raise document.error(key, _explain(key, fault)) from None


_EXAMPLES = {
    "format": "format = 1 as the first line",
    "time": "a [time] table with a duration, such as duration = 100",
    "compartments": "a [compartments] table of starting sizes, such as S = 999",
}
_PLAIN_WORDS = {
    "model_type": "should be a table",
    "dict_type": "should be a table",
    "string_type": "should be text in quotes",
    "float_type": "should be a number",
}


def _explain(key: tuple[str, ...], fault: Mapping[str, Any]) -> str:
    inside = f" in [{'.'.join(key[:-1])}]" if key[:-1] else ""
    if fault["type"] == "extra_forbidden":
        return f"Unknown key '{key[-1]}'{inside}. {suggest(key[-1], _keys_of(key[:-1]), 'keys')}"
    if fault["type"] == "missing":
        return f"'{key[-1]}' is missing{inside}. Add {_EXAMPLES.get(key[-1], 'it')}."
    if key[-1] == "by":
        return "'by' pairs each stratum with its column. Write it as by = { age = \"age_group\" }."
    wanted = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    wanted = _PLAIN_WORDS.get(fault["type"], wanted.partition(" after validation")[0])
    wanted = "should " + wanted.partition("should ")[2]
    return f"'{key[-1]}'{inside} {wanted}, but it is {shorten(repr(fault['input']))}."


def _keys_of(key: tuple[str, ...]) -> list[str]:
    kind: Any = ModelTables
    for part in key:
        kind = get_args(kind)[1] if get_origin(kind) is dict else kind.model_fields[part].annotation
        while get_origin(kind) not in (None, dict):
            kind = get_args(kind)[0]
    return [field.alias or name for name, field in kind.model_fields.items()]
