"""Why a test is skipped in a bare clone: its data is others' work, or is kept apart."""


def lacking(data, place):
    """The reason for a skip. `place` is below the folder `shared`, beside the checkout."""
    return f"needs {data}, which the repository does not hold (looked for ../shared/{place})"
