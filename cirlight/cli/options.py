"""The table of commands and their flags. It imports no torch, so that --help answers at once.

To add a flag, add an `Option` to its command, read `flags["its_name"]` where the command does its
work, and name it in docs/reference.md. For one that adds a column, see model/output_columns.py.

The help screens (help.py), the LightningCLI's arguments (parser.py), the shortcut of `predict`
(shortcut.py) and the names that are kept as typed (names.py) all follow this table.
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from cirlight.cli import flag_values

# The value of each of a command's declared options, by name: as given, or else its default.
Flags = Mapping[str, Any]

TABLE_SUFFIXES = (".csv", ".csv.gz", ".tsv", ".parquet", ".pq")


class Option(NamedTuple):
    """One flag of a command.

    Attributes:
        name: The flag without its dashes.
        parse: Reads the value without Lightning's parser. With `flag_values.name` or
            `flag_values.names`, the value also stays as typed when that parser is used.
        example: The value that --help shows.
        summary: The line in --help. Without one, only --help-all shows the flag.
        type: What Lightning's parser accepts. None for a flag that Lightning declares itself,
            such as --data.path, which is an argument of TabularDataModule.
        help: The line in --help-all.
        default: The value when the flag is absent. If it is a list, the value is always one.
        required: Whether the flag must be given.
    """

    name: str
    parse: Callable[[str], object]
    example: str = ""
    summary: str = ""
    type: object = None
    help: str = ""
    default: object = None
    required: bool = False

    @property
    def flag(self) -> str:
        return f"--{self.name}"


class Command(NamedTuple):
    """One command of the program.

    Attributes:
        summary: What it does, for the help screens.
        example: The flags of a typical use.
        options: Its flags, in the order of the help screens.
        output_formats: The suffixes that choose the output's format, if it must have one of them.
        usual_suffix: Otherwise, the suffix to suggest for an output that is named like a table.
    """

    summary: str
    example: str
    options: list[Option]
    output_formats: tuple[str, ...] = ()
    usual_suffix: str = ".ckpt"

    @property
    def declared_options(self) -> list[Option]:
        """Those that cirlight adds to Lightning's."""
        return [option for option in self.options if option.type is not None]

    @property
    def defaults(self) -> dict[str, object]:
        """The flags when none is given."""
        return {option.name: option.default for option in self.declared_options}

    @property
    def reads_table(self) -> bool:
        """Only such a command has --data.* and --trainer.* flags, and a Trainer."""
        return any(option.name == "data.path" for option in self.options)


def _table(summary: str) -> Option:
    return Option("data.path", flag_values.name, "FILE", summary)


def _column(name: str, summary: str) -> Option:
    return Option(name, flag_values.name, "COLUMN", summary)


def _switch(name: str, summary: str, help: str) -> Option:
    """A flag that takes true or false, and is false when absent."""
    return Option(name, flag_values.switch, "true", summary, bool, help, default=False)


def _output(summary: str, required: bool = True, help: str = "The file to write.") -> Option:
    return Option("output", flag_values.name, "FILE", summary, str | None, help, required=required)


_CHECKPOINT = Option(
    "ckpt_path",
    flag_values.name,
    example="FILE",
    summary="The checkpoint that fit wrote",
    type=str,
    help="The checkpoint to load.",
    required=True,
)
_ALPHA = Option(
    "alpha",
    float,
    example="0.05",
    summary="Another share of misses: 0.05 gives 95% intervals",
    type=float | None,
    help="Another share of misses.",
)
_ALPHAS = _ALPHA._replace(
    parse=flag_values.number_or_list,
    type=float | list[float] | None,
    help="Another share of misses, or a list.",
)
_SIDE = Option(
    "side",
    flag_values.side,
    example="upper",
    summary="Only an upper bound, or only a lower one",
    type=Literal["upper", "lower"] | None,
    help="Write that bound alone.",
)
_QUANTILES = Option(
    "quantiles",
    flag_values.numbers,
    example='"[0.1,0.9]"',
    summary="Add calibrated quantiles at these levels",
    type=list[float] | float,
    help="Add calibrated quantiles at these levels.",
    default=[],
)
_JOINT = _switch(
    "joint",
    summary="With several targets: intervals that all hold at once",
    help="Make the promise for all targets at once.",
)
_LEAD = Option(
    "lead",
    int,
    example="7",
    summary="With a time column: hold the targets back for 7 steps",
    type=int | None,
    help="For a backtest: hold targets back so many steps.",
)
_LABELLED_TABLE = _table("New rows whose target is known")
_OUTPUT_TABLE = _output("Where to write: .csv, .csv.gz, .tsv or .parquet")

COMMANDS = {
    "fit": Command(
        summary="Train on a table, calibrate, and write a checkpoint.",
        example="--data.path homes.csv --data.target price --output model.ckpt",
        options=[
            _table("The table: CSV, Parquet, Feather, JSON, ARFF or .xlsx"),
            _column("data.target", 'The number to predict; for several, "[price,days]"'),
            _output(
                "The checkpoint to write",
                required=False,
                help="By default, calibrated.ckpt in the log folder.",
            ),
            Option("model.alpha", float, "0.1", "The share of misses: 0.1 gives 90% intervals"),
            Option("data.ignore", flag_values.names, '"[id]"', "Columns to leave out"),
            Option(
                "data.categorical", flag_values.names, '"[zip]"', "Columns whose numbers are labels"
            ),
            Option(
                "data.missing",
                flag_values.names,
                '"[-999]"',
                'Words or numbers that mean "no value"',
            ),
            Option("data.folds", int, "5", "For a small table: better, with a weaker promise"),
            _column("data.time", "Split in time order, and follow a drift"),
            Option("data.horizon", int, "7", "Forecast 7 steps ahead, from the target's past"),
            Option(
                "data.series",
                flag_values.names,
                example='"[shop]"',
                summary="With a horizon: the columns that tell series apart",
            ),
            Option(
                "data.past_only",
                flag_values.names,
                example='"[rain]"',
                summary="With a horizon: columns that are not known ahead",
            ),
            _column("data.unit", "Keep a patient's or a shop's rows together"),
            _column("data.weight", "How much each row counts"),
            _column("model.group_by", "Keep the promise within each of its values"),
            Option("data.calibration_path", flag_values.name),
            Option("config", str, "FILE", "Settings from YAML, as --print_config writes them"),
            Option(
                "ckpt_path",
                flag_values.name,
                example="FILE",
                summary="Resume an interrupted fit",
                type=str | None,
                help="A checkpoint to resume from.",
            ),
        ],
    ),
    "predict": Command(
        summary="Write an interval for each row of a table.",
        example="--ckpt_path model.ckpt --data.path new.csv --output intervals.csv",
        options=[
            _CHECKPOINT,
            _table("The rows to predict"),
            _output("Where to write: .csv, .csv.gz, .tsv, .parquet or a folder/"),
            Option(
                "keep",
                flag_values.names,
                example='"[id]"',
                summary="Columns to copy to the output",
                type=list[str | int] | str,
                help="Columns to copy, as [a,b].",
                default=[],
            ),
            _ALPHAS,
            _SIDE,
            _JOINT,
            _QUANTILES,
            Option(
                "above",
                flag_values.numbers,
                example='"[100,200]"',
                summary="Add the chance of exceeding each value",
                type=list[float] | float,
                help="Add the chance of exceeding each.",
                default=[],
            ),
            _switch(
                "mark_unusual",
                summary="Mark the rows that are unlike the training rows",
                help="Mark rows unlike those trained on.",
            ),
            _LEAD,
        ],
        output_formats=TABLE_SUFFIXES,
    ),
    "test": Command(
        summary="Report how good the intervals are on a table with the target.",
        example="--ckpt_path model.ckpt --data.path recent.csv --output report.html",
        options=[
            _CHECKPOINT,
            _LABELLED_TABLE,
            _output("A page (.html) or figures (.json)", required=False),
            _ALPHA,
            _JOINT,
            _LEAD,
        ],
        usual_suffix=".json",
    ),
    "inspect": Command(
        summary="Show what a checkpoint holds, and which columns matter.",
        example="--ckpt_path model.ckpt",
        options=[_CHECKPOINT, _output("Also write it as JSON", required=False)],
        usual_suffix=".json",
    ),
    "forecast": Command(
        summary="Write the next steps of each series, for a model with a horizon.",
        example="--ckpt_path model.ckpt --output forecast.csv",
        options=[
            _CHECKPOINT,
            _table("Later targets, and the future values of other columns"),
            _OUTPUT_TABLE,
            _ALPHAS,
            _SIDE,
            _QUANTILES,
            _switch(
                "total",
                summary="Add a range for the sum up to each lead",
                help="Add a range for the sum from lead 1 to each lead.",
            ),
        ],
        output_formats=TABLE_SUFFIXES,
    ),
    "update": Command(
        summary="Take in targets that have come in, and move the threshold.",
        example="--ckpt_path model.ckpt --data.path latest.csv --output model.ckpt",
        options=[
            _CHECKPOINT,
            _LABELLED_TABLE,
            _output("The checkpoint to write; it may be the same"),
        ],
    ),
    "calibrate": Command(
        summary="Calibrate a checkpoint again, on rows that it was not trained on.",
        example="--ckpt_path model.ckpt --data.path recent.csv --output fresh.ckpt",
        options=[
            _CHECKPOINT,
            _LABELLED_TABLE,
            _output("The checkpoint to write"),
            _ALPHA,
            Option(
                "method",
                str,
                example="cir_set",
                summary="Another method: cir+, cir, cir_set or cqr",
                type=str | None,
                help="Another method: cir, cir+, cir_set, cqr.",
            ),
        ],
    ),
    "export": Command(
        summary="Write the calibrated model as ONNX or as a torch.export program.",
        example="--ckpt_path model.ckpt --output model.onnx",
        options=[_CHECKPOINT, _output("A .onnx or a .pt2 file"), _ALPHA, _JOINT],
        output_formats=(".onnx", ".pt2"),
    ),
}
