"""Public series of defaults, read from a folder as cohorts. None of the data is in this repository.

Each file is a CSV, which may be gzipped, under the name and with the columns given here. One that is absent is skipped.

sp_defaults (year, rating, obligors, defaults)
    Standard & Poor's cohorts of 1981 to 2000, from McNeil, Frey & Embrechts (2005): `spdata.raw` in the R package QRM.
sba7a_sector_year (fiscal_year, sector, loans, chargeoffs_36m)
    The U.S. Small Business Administration's 7(a) loans of 2001 to 2022, by two-digit NAICS sector, and those charged
    off within 36 months. Ours is model-transcribed from a third party's totals, and not checked against the loan files.
nyfed_states (state, quarter, foreclosure_pct, bankruptcy_pct)
    Consumers with a new foreclosure or bankruptcy in 11 states, 2003Q1 to 2012Q3, from the New York Fed's Quarterly
    Report on Household Debt and Credit (Consumer Credit Panel / Equifax).
au_insolvencies (quarter, state, insolvencies, population_2024)
    Personal insolvencies by state, 2007Q3 to 2026Q1, from the Australian Financial Security Authority, with the
    Australian Bureau of Statistics' populations.
fed_delinquency (quarter, loan_type, delinquent_pct)
    The Federal Reserve Board's delinquency rates to 2024Q2: FRED's DRBLACBS, DRCLACBS, DRCCLACBS and DRSFRMACBS.
altman_pd_lgd (year, default_pct)
    The default rate of corporate bonds, 1982 to 2005, from Altman (NYU Salomon Center), as in the R package HoRM.

A series that is published as rates is given a made-up number of obligors, large enough to keep its digits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

# A sector with fewer loans than this in some year is left out.
FEWEST_LOANS = 500


def cohorts(group, period, defaults, obligors):
    """Return the columns g, t, d and n, with the periods numbered from 0."""
    data = pd.DataFrame({"g": group, "t": period, "d": defaults.round().astype(int), "n": obligors})
    data = data.sort_values(["t", "g"], ignore_index=True)
    return data.assign(t=pd.factorize(data["t"])[0])


def ratings(table):
    return cohorts(table["rating"], table["year"], table["defaults"], table["obligors"])


def sectors(table):
    large = table[table.groupby("sector")["loans"].transform("min") >= FEWEST_LOANS]
    return cohorts(large["sector"], large["fiscal_year"], large["chargeoffs_36m"], large["loans"])


def foreclosures(table):
    return cohorts(table["state"], table["quarter"], 4000 * table["foreclosure_pct"], 400_000)


def bankruptcies(table):
    return cohorts(table["state"], table["quarter"], 4000 * table["bankruptcy_pct"], 400_000)


def insolvencies(table):
    return cohorts(table["state"], table["quarter"], table["insolvencies"], table["population_2024"])


def delinquencies(table):
    recent = table[table["quarter"] >= "1997Q1"]
    return cohorts(recent["loan_type"], recent["quarter"], 10_000 * recent["delinquent_pct"], 1_000_000)


def bonds(table):
    return cohorts("all", table["year"], 100 * table["default_pct"], 10_000)


@dataclass(frozen=True)
class Series:
    """A file, how it becomes cohorts, the periods before the first forecast, and the horizons to forecast."""

    title: str
    file: str
    to_cohorts: Callable
    first: int
    horizons: tuple

    def read(self, folder):
        """Return the cohorts, or None if the folder lacks the file."""
        path = next(Path(folder).glob(f"{self.file}.csv*"), None)
        return None if path is None else self.to_cohorts(pd.read_csv(path))


# The method of uncertainty="robust" was chosen with these in view.
STUDIED = {
    "sp": Series("S&P ratings", "sp_defaults", ratings, 7, (1,)),
    "sba": Series("SBA loans", "sba7a_sector_year", sectors, 8, (1,)),
    "ny": Series("US foreclosures", "nyfed_states", foreclosures, 12, (1, 4)),
    "au": Series("Australian insolvencies", "au_insolvencies", insolvencies, 20, (1, 4)),
    "fed": Series("US bank delinquencies", "fed_delinquency", delinquencies, 24, (1, 4)),
}
FURTHER = {
    "bankruptcies": Series("US bankruptcies", "nyfed_states", bankruptcies, 12, (1, 4)),
    "bonds": Series("Corporate bonds", "altman_pd_lgd", bonds, 8, (1,)),
}
