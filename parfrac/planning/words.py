"""What runs and samples say alike of their accuracy."""

DOUBTFUL = "the result is doubtful: "


def in_percent(share: float) -> str:
    """To two digits, which is more than an estimate knows."""
    return "over 1000 %" if share > 10 else f"{float(f'{100 * share:.2g}'):g} %"


def box_warning(change: float) -> str:
    return (
        "the box is too small: one that is twice as wide changes the result by "
        f'{in_percent(change)}; use boundary = "open" for free space, or set check_box = false '
        "if the absorbing ends are real"
    )
