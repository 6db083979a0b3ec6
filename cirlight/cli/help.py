"""A screen of help for each command. It imports nothing, so that it answers at once."""

COMMANDS = {
    "fit": "Train on a table, calibrate, and write a checkpoint.",
    "predict": "Write an interval for each row of a table.",
    "test": "Report how good the intervals are on a table with the target.",
    "inspect": "Show what a checkpoint holds, and which columns matter.",
    "forecast": "Write the next steps of each series, for a model with a horizon.",
    "update": "Take in targets that have come in, and move the threshold.",
    "calibrate": "Calibrate a checkpoint again, on rows that it was not trained on.",
    "export": "Write the calibrated model as ONNX or as a torch.export program.",
}
_EXAMPLES = {
    "fit": "--data.path homes.csv --data.target price --output model.ckpt",
    "predict": "--ckpt_path model.ckpt --data.path new.csv --output intervals.csv",
    "test": "--ckpt_path model.ckpt --data.path recent.csv --output report.html",
    "inspect": "--ckpt_path model.ckpt",
    "forecast": "--ckpt_path model.ckpt --output forecast.csv",
    "update": "--ckpt_path model.ckpt --data.path latest.csv --output model.ckpt",
    "calibrate": "--ckpt_path model.ckpt --data.path recent.csv --output fresh.ckpt",
    "export": "--ckpt_path model.ckpt --output model.onnx",
}
_MODEL = {"--ckpt_path FILE": "The checkpoint that fit wrote"}
_ALPHA = {"--alpha 0.05": "Another share of misses: 0.05 gives 95% intervals"}
_LEAD = {"--lead 7": "With a time column: hold the targets back for 7 steps"}
_SIDE = {"--side upper": "Only an upper bound, or only a lower one"}
_TABLE = {"--output FILE": "Where to write: .csv, .csv.gz, .tsv or .parquet"}
_KNOWN = {"--data.path FILE": "New rows whose target is known"}
FLAGS = {
    "fit": {
        "--data.path FILE": "The table: CSV, Parquet, Feather, JSON, ARFF or .xlsx",
        "--data.target COLUMN": "The number to predict",
        "--output FILE": "The checkpoint to write",
        "--model.alpha 0.1": "The share of misses: 0.1 gives 90% intervals",
        '--data.ignore "[id]"': "Columns to leave out",
        '--data.categorical "[zip]"': "Columns whose numbers are labels",
        '--data.missing "[-999]"': 'Words or numbers that mean "no value"',
        "--data.time COLUMN": "Split in time order, and follow a drift",
        "--data.horizon 7": "Forecast 7 steps ahead, from the target's past",
        "--data.series COLUMN": "With a horizon: tells several series apart",
        "--data.unit COLUMN": "Keep a patient's or a shop's rows together",
        "--data.weight COLUMN": "How much each row counts",
        "--model.group_by COLUMN": "Keep the promise within each of its values",
        "--config FILE": "Settings from YAML, as --print_config writes them",
        "--ckpt_path FILE": "Resume an interrupted fit",
    },
    "predict": {
        **_MODEL,
        "--data.path FILE": "The rows to predict",
        **_TABLE,
        '--keep "[id]"': "Columns to copy to the output",
        **_ALPHA,
        **_SIDE,
        '--above "[100,200]"': "Add the chance of exceeding each value",
        "--mark_unusual true": "Mark the rows that are unlike the training rows",
        **_LEAD,
    },
    "test": {
        **_MODEL,
        **_KNOWN,
        "--output FILE": "A page (.html) or figures (.json)",
        **_ALPHA,
        **_LEAD,
    },
    "inspect": {**_MODEL, "--output FILE": "Also write it as JSON"},
    "forecast": {
        **_MODEL,
        "--data.path FILE": "Later targets, and the future values of other columns",
        **_TABLE,
        **_ALPHA,
        **_SIDE,
    },
    "update": {**_MODEL, **_KNOWN, "--output FILE": "The checkpoint to write; it may be the same"},
    "calibrate": {
        **_MODEL,
        **_KNOWN,
        "--output FILE": "The checkpoint to write",
        **_ALPHA,
        "--method cir_set": "Another method: cir+, cir, cir_set or cqr",
    },
    "export": {**_MODEL, "--output FILE": "A .onnx or a .pt2 file", **_ALPHA},
}


def overview() -> str:
    examples = [f"  cirlight {name} {_EXAMPLES[name]}" for name in ("fit", "predict")]
    commands = [f"  {name:<11}{line}" for name, line in COMMANDS.items()]
    end = "For a command's flags: cirlight fit --help. For the version: cirlight --version"
    return "\n".join(["Example:", *examples, "", "Commands:", *commands, "", end])


def of_command(name: str) -> str:
    width = max(map(len, FLAGS[name])) + 2
    flags = [f"  {flag:<{width}}{line}" for flag, line in FLAGS[name].items()]
    start = ["Example:", f"  cirlight {name} {_EXAMPLES[name]}", "", COMMANDS[name], ""]
    return "\n".join([*start, *flags, "", f"For all the flags: cirlight {name} --help-all"])
