"""The largest inputs that hopsight takes. Past them it refuses before it allocates."""

MAX_STATES = 2_000
MAX_AGENTS = 1_000
MAX_SCENARIO_BYTES = 16 * 2**20
MAX_FILE_BYTES = 512 * 2**20
MAX_NUMBERS = 50_000_000  # in one matrix or recording, once it is dense
MAX_RUN_COLUMNS = 2_000_000  # states × agents × Monte Carlo runs
