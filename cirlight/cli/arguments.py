"""jsonargparse's errors, in a line and in the user's terms."""

import re
from typing import NoReturn

from lightning.pytorch.cli import LightningArgumentParser

from cirlight.cli import console
from cirlight.conformal.inputs import ONE_TARGET

_HINTS = {
    r"--model\.(alpha|method)": "After a fit, commands take --alpha, and calibrate --method",
    r"--(alpha|method)\b": "In fit, these are --model.alpha and --model.method",
    r"nrecognized.*(--target|--path|\.csv)|Unable to load config": (
        "Name a table with --data.path F --data.target COLUMN"
    ),
}


class Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """One line, without the page of usage."""
        if not self.exit_on_error:
            super().error(message, ex)
        console.fail(f"{_explained(message)}. See --help.", 2)


def _explained(message: str) -> str:
    """jsonargparse's complaint, in the user's terms."""
    if re.match(r'Parser key "(\w+\.)?data\.target".*value: \[', message, re.S):
        return f"--data.target names several columns. {ONE_TARGET.rstrip('.')}"
    if typed := re.match(
        r'Parser key "(?:\w+\.)??((?:model|data|trainer)\.\S+|\w+)".*value: ([^\n]*)', message, re.S
    ):
        return (
            f"--{typed[1]} cannot be {typed[2][:80]}. Write a number as 0.05, a switch as true or "
            'false, and a list as "[a,b]"'
        )
    text = re.sub(r"required: \w+\.", "required: --", message)
    text = " ".join(text.split("\n")[:2])[:300].rstrip(". ")
    hint = next((hint for sign, hint in _HINTS.items() if re.search(sign, text)), None)
    return text if hint is None else f"{text}. {hint}"
