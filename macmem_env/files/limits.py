"""How much a text file may hold. Within these limits, any is read or refused in seconds."""

MAX_FILE_BYTES = 16 * 2**20
MAX_NESTING = 16
MAX_SLOW_VALUES = 1_000_000  # in YAML or TOML, whose readers take microseconds for each

TOO_DEEP = f"nesting is deeper than the limit of {MAX_NESTING}"
TOO_MANY_SLOW = f"its size is over the limit of {MAX_SLOW_VALUES:,} values; JSON can hold more"
