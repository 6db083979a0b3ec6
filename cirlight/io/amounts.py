"""Amounts in thousands, millions and so on: $850K, 1.2M, 3.5bn.

The same letters are units too, as in 300K of kelvin and 5M of metres, so it takes more than the
letter to make an amount.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from cirlight.io import cells

# The power of ten that each word stands for. Nothing else is abbreviated so.
_PLAIN_WORDS = {"thousand": 3, "million": 6, "mio": 6, "bn": 9, "billion": 9, "trillion": 12}
# These may be units, and are amounts if the column shows it.
_LETTERS = {"k": 3, "m": 6, "b": 9}
# These are nearly always units, such as millimetres and tonnes, unless they follow money.
_AFTER_MONEY = {"mm": 6, "mn": 6, "t": 12, "tn": 12}
_POWERS = _PLAIN_WORDS | _LETTERS | _AFTER_MONEY
_SCALED = rf"^(?<number>.*\d) ?(?<word>{'|'.join(_POWERS)})\.?(?<rest>(?: ?{cells.CURRENCY})?\)?)$"
_SMALL_K = r"\d ?k\s*$"  # kelvin is a capital
# Numbers that are written out reach up to where the letter takes over: 950, and then 1.2K. So
# their median, over that of the numbers with the letter, is at least its value divided by this.
_WRITTEN_OUT_SLACK = 300


class Scaled(NamedTuple):
    """Clean cells such as "$1.2m", as "$1.2" and "m". A cell with no such word is as it was."""

    text: pl.Series
    word: pl.Series

    @property
    def exponent(self) -> pl.Series:
        """What to append to each number: "e6", or ""."""
        exponents = {word: f"e{power}" for word, power in _POWERS.items()}
        return self.word.replace(exponents).fill_null("")


def split_scale(text: pl.Series, with_letters: bool) -> Scaled:
    """Clean cells without their word. A bare K, M or B is one only `with_letters`.

    >>> cells = pl.Series(["($1.2m)", "3.5bn", "12k", "5 mm"])
    >>> split_scale(cells, with_letters=False).text.to_list()
    ['($1.2)', '3.5', '12k', '5 mm']
    """
    parts = text.str.extract_groups(_SCALED).struct.unnest()
    words = [*_PLAIN_WORDS, *_LETTERS] if with_letters else list(_PLAIN_WORDS)
    without_word = parts["number"] + parts["rest"]
    is_amount = parts["word"].is_in(words) | text.str.contains(cells.CURRENCY)
    is_scaled = (is_amount & cells.is_number(without_word)).fill_null(False)
    return Scaled(without_word.zip_with(is_scaled, text), parts["word"].set(~is_scaled, None))


def shows_amounts(raw: pl.Series) -> bool:
    """Whether a column of text, as written, has amounts, and its letters are no units.

    >>> columns = (["$5M"], ["12k"], ["850K", "1.2M"], ["950", "1.2K"], ["300K"], ["5K", "800m"])
    >>> [shows_amounts(pl.Series(column)) for column in columns]
    [True, True, True, True, False, False]
    """
    text = cells.clean(raw)
    if split_scale(text, with_letters=False).word.count():
        return True
    scaled = split_scale(text, with_letters=True)
    letters = [letter for letter in _LETTERS if (scaled.word == letter).any()]
    if not letters:
        return False

    bare = cells.without_symbols(scaled.text)
    sizes = cells.to_number(bare, ".").fill_null(cells.to_number(bare, ",")).abs()
    by_letter = [sizes.filter(scaled.word == letter).to_numpy() for letter in letters]
    if len(letters) > 1:  # 850K goes on as 1.2M, unlike the distances 5K and 800m
        return all(higher.min() < lower.max() for lower, higher in pairwise(by_letter))
    if raw.str.contains(_SMALL_K).any():
        return True
    written_out = sizes.filter(scaled.word.is_null() & (sizes > 0)).to_numpy()
    if len(written_out) == 0:
        return False
    least_ratio = 10 ** _LETTERS[letters[0]] / _WRITTEN_OUT_SLACK
    return bool(np.median(written_out) >= least_ratio * np.median(by_letter[0]))
