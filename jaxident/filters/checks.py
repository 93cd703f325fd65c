"""Checks of a window's length."""

from jaxident.errors import InputError


def check_long_enough(window: int, least: int, purpose: str) -> None:
    if window < least:
        raise InputError(
            f"A window of {window} sample(s) is too short for {purpose}. Use at least {least}."
        )


def check_fits(window: int, samples: int) -> None:
    if window > samples:
        raise InputError(
            f"The window of {window} samples is longer than the record, which has {samples}. "
            "Choose a shorter window, or give more samples."
        )
