"""The largest inputs that are accepted. Past one of them, input is refused before it is worked on."""

#: A config is written by hand, so one beyond these is a mistake or an attack on the parser.
CONFIG_BYTES = 1_000_000
CONFIG_DEPTH = 20
#: Above the genes of a genome.
COLUMNS = 50_000
#: Above the 2**20 columns that hashed features usually have. A model keeps a number for each.
SPARSE_COLUMNS = 2**22
#: A column with more labels is an identifier or free text.
CATEGORY_LEVELS = 10_000
#: Just under the size at which Pillow suspects a decompression bomb.
IMAGE_PIXELS = 80_000_000
#: A saved run is read into memory whole, so its two files are bounded.
MANIFEST_BYTES = 200_000_000
WEIGHT_BYTES = 50_000_000_000
