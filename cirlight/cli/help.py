"""The screens of --help, from the table in options.py. Lightning's parser writes --help-all."""

from cirlight.cli.options import COMMANDS, Command


def _shown_flags(command: Command) -> dict[str, str]:
    shown = [option for option in command.options if option.summary]
    return {f"{option.flag} {option.example}": option.summary for option in shown}


# The two columns of each command's screen: a flag with a value, and what it does.
FLAGS = {name: _shown_flags(command) for name, command in COMMANDS.items()}


def overview() -> str:
    summaries = {name: command.summary for name, command in COMMANDS.items()}
    lines = [
        "Example:",
        _example("fit"),
        _example("predict"),
        "",
        "Commands:",
        *_two_columns(summaries),
        "",
        "For a command's flags: cirlight fit --help. For the version: cirlight --version",
    ]
    return "\n".join(lines)


def of_command(name: str) -> str:
    lines = [
        "Example:",
        _example(name),
        "",
        COMMANDS[name].summary,
        "",
        *_two_columns(FLAGS[name]),
        "",
        f"For all the flags: cirlight {name} --help-all",
    ]
    return "\n".join(lines)


def _example(name: str) -> str:
    return f"  cirlight {name} {COMMANDS[name].example}"


def _two_columns(rows: dict[str, str]) -> list[str]:
    width = max(map(len, rows))
    return [f"  {left:<{width}}  {right}" for left, right in rows.items()]
