"""Sizes beyond which a problem file is refused."""

FILE_BYTES = 256_000
YAML_DEPTH = 20
YAML_VALUES = 50_000
NAME_LENGTH = 64

EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 50
POWER = 100
OPERATIONS_PER_STEP = 100_000

STATES = 50
INPUTS = 20
PARAMETERS = 6
UNKNOWNS = 50
CONSTRAINTS = 100
DEFINITIONS = 1000
SENSORS = 50
TABLE_ROWS = 500
ALGEBRAIC = 20
# In steps. Each step of a delay is an entry of the law's argument, but the dead time that an
# output's transfer functions have in common is predicted across, and adds none.
DELAY = 60
DEAD_TIME = 1000
ORDER = 12
PREVIEW = 50
LEVELS = 16
SCENARIOS = 20
LOGS = 50
SWEEP = 256

HORIZON = 1000
STEPS = 5000
SUBSTEPS = 100
POINTS = 1000
SHARDS = 256
SMALLEST_RISK = 1e-9
