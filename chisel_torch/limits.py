"""The largest inputs that are accepted. Past one of them, input is refused before it is worked on."""

CONFIG_BYTES = 1_000_000
CONFIG_DEPTH = 20
COLUMNS = 50_000
CATEGORY_LEVELS = 10_000
IMAGE_PIXELS = 80_000_000
MANIFEST_BYTES = 200_000_000
WEIGHT_BYTES = 50_000_000_000
