"""The sizes past which sylvest refuses at once, instead of running out of time or memory."""

from dataclasses import dataclass

from sylvest.errors import InputError


@dataclass(frozen=True)
class Limit:
    """A size set above real use. Check it before allocating what it counts."""

    most: int
    what: str
    cure: str

    def check(self, count: float, source: str) -> None:
        """
        >>> TABLE_COLUMNS.check(20_000, "plots.csv")
        Traceback (most recent call last):
        sylvest.errors.InputError: plots.csv: 20,000 columns is past the limit of 16,384. Check the separator.
        """
        if not count <= self.most:
            raise InputError(
                f"{source}: {count:,.0f} {self.what} is past the limit of {self.most:,}. {self.cure}"
            )


CELLS = Limit(50_000_000_000, "cells", "Check the cell size, which is in metres, and the CRS.")
CELLS_IN_MEMORY = Limit(
    1_000_000_000, "values in one array", "Check the cell size, which is in metres, or write to a file."
)
POINTS = Limit(
    4_000_000_000, "points in one file", "The header may be damaged. If it is right, tile the file."
)
DOWNLOAD_BYTES = Limit(
    2_000_000_000, "bytes in one download or catalogue", "Split the catalogue, or download the file."
)
CATALOG_PAGES = Limit(100_000, "pages of one catalogue", "Narrow the search, or raise its `limit`.")
STRIPS = Limit(1_000_000, "strips", "Check the strips' width, which is in metres.")
GROUPS = Limit(
    20_000,
    "strata × domains that occur",
    "Check that each field names classes, not single features or measurements. Name stands under [stands].",
)
# The estimators' arrays have a place for every pair, even one that no land is in.
POSSIBLE_GROUPS = Limit(250_000, "strata × domains", GROUPS.cure)
TABLE_BYTES = Limit(1_000_000_000, "bytes of table", "Leave out columns that are not needed, or use Parquet.")
TABLE_CELLS = Limit(100_000_000, "table cells", "Delete the rows and columns that are not needed.")
TABLE_COLUMNS = Limit(16_384, "columns", "Check the separator.")
ARCHIVE_BYTES = Limit(8_000_000_000, "unpacked bytes", "Unpack the archive, and name the layer's own file.")
RASTER_BLOCK_BYTES = Limit(
    2_000_000_000, "bytes in one block", "Save the raster tiled, as `gdal_translate -co TILED=YES` does."
)
SEGMENTS = Limit(20_000_000, "segments of profiles", "Check the segments' length, which is in metres.")
PLOT_PIXELS = Limit(25_000_000, "pixels around one plot", "Check the radius, which is in metres.")
