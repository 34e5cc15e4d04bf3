"""The largest inputs that jfm takes: far above real use, so that a slip fails at once."""

from jfm.errors import InputError

MAX_FILE_BYTES = 20 * 10**9
MAX_UNPACKED_BYTES = 40 * 10**9
MAX_WORKBOOK_BYTES = 2 * 10**9  # unpacked; a workbook's text is held in memory whole
MAX_TOML_BYTES = 10**7
MAX_LINE_BYTES = 10**6
MAX_ROWS = 50_000_000
MAX_COLUMNS = 5_000
MAX_CLASSES = 500
MAX_GROUPS = 200
MAX_STAGES = 1_000
MAX_CENSUS_STAGES = 200  # the covariance of a census's matrix grows with the cube
MAX_MATRIX_VALUES = 25_000_000  # matrices drawn for a forecast × stages²
MAX_POSTERIOR_VALUES = 100_000_000  # draws of a stage fit × stages²
MAX_STAGE_ROWS = 5_000_000  # steps × stages
MAX_STAGE_VALUES = 200_000_000  # steps × members × stages
MAX_STAGE_WORK = 10**12  # steps × members × stages² × plots
MAX_NOISY_STAGE_WORK = 2 * 10**10  # the same, with noise
MAX_RUST_SCENARIOS = 200
MAX_RUST_VALUES = 50_000_000  # scenarios × draws × ages
MAX_YEARS = 10_000
MAX_MEMBERS = 100_000  # of a stage or infection forecast, which is held whole
MAX_FOREST_MEMBERS = 10_000_000
MAX_STAND_YEARS = 10**12


def check_limit(name: str, value: float, limit: float) -> None:
    """Refuse a `value` above `limit`. `name` says what is counted, such as "years" or "trees.csv: rows"."""
    if value > limit:
        raise InputError(
            f"{name}: {value:,.0f} is over the limit of {limit:,.0f}. "
            "Check that this is what you meant, or split the job."
        )
