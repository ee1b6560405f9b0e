"""What a warm-up found amiss, in the form that `diagnose` reports."""

Note = dict[str, str]


def note(code: str, message: str, remedy: str) -> Note:
    return {"code": code, "message": message, "remedy": remedy}
