"""Synthetic benchmark data sets, shaped like the applications that glmmcov is built for.

Each function returns (data, truth). `FORMULAS` holds the lme4 spelling of each model, so that
every package is timed on the same work.
"""

import numpy as np
import pandas as pd
from scipy.fft import idctn
from scipy.special import expit

# Between-industry covariance of Swedish loan defaults (Alam 2010, table 3, to two decimals).
CREDIT_D = np.array(
    [
        [0.28, 0.16, 0.18, 0.16, 0.16, 0.26],
        [0.16, 0.25, 0.25, 0.17, 0.23, 0.15],
        [0.18, 0.25, 0.26, 0.18, 0.22, 0.16],
        [0.16, 0.17, 0.18, 0.14, 0.15, 0.13],
        [0.16, 0.23, 0.22, 0.15, 0.22, 0.16],
        [0.26, 0.15, 0.16, 0.13, 0.16, 0.36],
    ]
)

CREDIT_FIXED = (
    "duration + loan + accounts + sales_missing + bank_a + log_sales + earnings + inventory"
    " + leverage + remark_a + remark_b + output_gap + yield_slope"
)
SME_FIXED = " + ".join(f"x{j}" for j in range(1, 13))
FORMULAS = {
    "credit": f"default ~ {CREDIT_FIXED} + (0 + industry | quarter)",  # binomial, logit
    "sme": f"default ~ {SME_FIXED} + (0 + sector | region)",  # binomial, probit
    "slopes": "y ~ x + z + (1 + x | id)",  # poisson, log
    "crossed": "y ~ x + (1 | user) + (1 | item)",  # binomial, logit
    "panel": "default ~ leverage + log_sales + (1 | firm) + (0 + industry | quarter)",  # binomial, logit
    "maximal": "y ~ a * b * c + (a * b * c | subject) + (a * b * c | item)",  # gaussian
    "schools": "y ~ x + (1 | pupil) + (1 | teacher) + (1 | school)",  # gaussian
    "market": "y ~ x + (1 | user) + (1 | item)",  # binomial, logit
}


def draw(rng: np.random.Generator, cov: np.ndarray, n: int) -> np.ndarray:
    """Draw n normal vectors; eigenvalues that rounding pushed below 0.005 are lifted to it."""
    values, vectors = np.linalg.eigh(cov)
    root = (vectors * np.sqrt(np.maximum(values, 0.005))) @ vectors.T
    return rng.standard_normal((n, len(cov))) @ root


def credit(n: int = 950_693, seed: int = 1) -> tuple[pd.DataFrame, dict]:
    """Rare defaults, 6 industries x 25 quarters, 21 fixed effects, two of them macro series."""
    rng = np.random.default_rng(seed)
    industry = rng.choice(6, n, p=[0.10, 0.24, 0.22, 0.12, 0.24, 0.08])
    quarter = rng.integers(25, size=n)
    duration = rng.choice(6, n, p=[0.30, 0.24, 0.17, 0.13, 0.09, 0.07])
    loan = rng.choice(3, n, p=[0.40, 0.25, 0.35])
    accounts = rng.choice(4, n, p=[0.10, 0.72, 0.10, 0.08])
    numeric = {
        "sales_missing": (rng.random(n) < 0.03, 0.85),
        "bank_a": (rng.random(n) < 0.6, -0.09),
        "log_sales": (rng.normal(8, 2.5, n), -0.04),
        "earnings": (rng.normal(0.08, 0.3, n), -0.25),
        "inventory": (rng.gamma(0.6, 0.2, n), 0.54),
        "leverage": (rng.gamma(6, 0.125, n), 1.02),
        "remark_a": (rng.random(n) < 0.02, 1.09),
        "remark_b": (rng.random(n) < 0.01, 1.11),
        "output_gap": (rng.normal(-1, 1.5, 25)[quarter], -0.18),
        "yield_slope": (rng.normal(1.2, 0.7, 25)[quarter], -0.23),
    }
    u = draw(rng, CREDIT_D, 25)
    eta = (
        -4.44
        + np.array([0, -0.18, 0.03, 0.13, 0.28, 0.30])[duration]
        + np.array([0, -0.32, 0.53])[loan]
        + np.array([0, -2.60, 0.73, -3.55])[accounts]
        + sum(slope * x for x, slope in numeric.values())
        + u[quarter, industry]
    )
    data = pd.DataFrame(
        {
            "default": (rng.random(n) < expit(eta)).astype(np.int8),
            "industry": pd.Categorical.from_codes(industry, [f"ind{k}" for k in range(1, 7)]),
            "quarter": pd.Categorical.from_codes(quarter, [f"q{t:02d}" for t in range(1, 26)]),
            "duration": pd.Categorical.from_codes(duration, [f"year{k}" for k in range(6)]),
            "loan": pd.Categorical.from_codes(loan, ["both", "long", "short"]),
            "accounts": pd.Categorical.from_codes(accounts, ["absent", "complete", "earlier", "later"]),
            **{name: np.round(x.astype(float), 5) for name, (x, _) in numeric.items()},
        }
    )
    return data, {"D": CREDIT_D, "u": u, "eta": eta}


def sme(n: int = 40_000, seed: int = 2, groups: int = 14, regions: int = 59) -> tuple[pd.DataFrame, dict]:
    """Probit defaults, sectors x regions, with a sparse network among the sectors."""
    rng = np.random.default_rng(seed)
    links = np.triu(rng.random((groups, groups)) < 3 / groups, 1)
    precision = -(links + links.T).astype(float)
    precision += (0.4 - np.linalg.eigvalsh(precision)[0]) * np.eye(groups)
    cov = np.linalg.inv(precision)
    cov *= 0.2 / np.diag(cov).mean()
    sector, region = rng.integers(groups, size=n), rng.integers(regions, size=n)
    x = np.round(rng.standard_normal((n, 12)), 5)
    beta = np.linspace(-0.25, 0.2, 12)
    u = draw(rng, cov, regions)
    latent = -1.5 + x @ beta + u[region, sector] + rng.standard_normal(n)
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(1, 13)]).assign(
        default=(latent > 0).astype(np.int8),
        sector=pd.Categorical.from_codes(sector, [f"s{k:03d}" for k in range(groups)]),
        region=pd.Categorical.from_codes(region, [f"r{k:03d}" for k in range(regions)]),
    )
    return data, {"D": cov, "u": u, "beta": beta, "links": links}


def slopes(n: int = 200_000, seed: int = 3) -> tuple[pd.DataFrame, dict]:
    """Counts in many small groups (ten rows each) with a correlated intercept and slope."""
    rng = np.random.default_rng(seed)
    group = np.arange(n) // 10
    cov = np.array([[0.5, 0.1], [0.1, 0.2]])
    u = draw(rng, cov, group[-1] + 1)[group]
    x, z = np.round(rng.standard_normal((2, n)), 5)
    y = rng.poisson(np.exp(0.2 + u[:, 0] + (0.3 + u[:, 1]) * x - 0.2 * z))
    return pd.DataFrame({"y": y, "x": x, "z": z, "id": pd.Categorical(group)}), {"D": cov}


def crossed(n: int = 100_000, seed: int = 4) -> tuple[pd.DataFrame, dict]:
    """Binary ratings with partially crossed users (20 rows each) and items (200 rows each)."""
    rng = np.random.default_rng(seed)
    users, items = n // 20, n // 200
    user, item = rng.integers(users, size=n), rng.integers(items, size=n)
    x = np.round(rng.standard_normal(n), 5)
    eta = -0.3 + 0.5 * x + rng.normal(0, 0.9, users)[user] + rng.normal(0, 0.6, items)[item]
    y = (rng.random(n) < expit(eta)).astype(np.int8)
    data = pd.DataFrame({"y": y, "x": x, "user": pd.Categorical(user), "item": pd.Categorical(item)})
    return data, {"sd": {"user": 0.9, "item": 0.6}}


def panel(n: int = 1_000_000, seed: int = 5, groups: int = 12, quarters: int = 80) -> tuple[pd.DataFrame, dict]:
    """Arrears of firms followed for 20 quarters each: a firm effect beside persistent industry effects."""
    rng = np.random.default_rng(seed)
    firm = np.arange(n) // 20
    firms = firm[-1] + 1
    industry = rng.integers(groups, size=firms)[firm]
    quarter = rng.integers(quarters - 19, size=firms)[firm] + np.arange(n) % 20
    loadings, rho = rng.uniform(0.2, 0.5, groups), 0.7
    cov = np.outer(loadings, loadings) + 0.05 * np.eye(groups)
    u = draw(rng, cov, quarters)
    for t in range(1, quarters):
        u[t] = rho * u[t - 1] + np.sqrt(1 - rho**2) * u[t]
    leverage, sales = np.round(rng.gamma(6, 0.125, n), 5), np.round(rng.normal(8, 2.5, firms), 5)[firm]
    eta = -2.8 + leverage - 0.1 * sales + rng.normal(0, 0.7, firms)[firm] + u[quarter, industry]
    data = pd.DataFrame(
        {
            "default": (rng.random(n) < expit(eta)).astype(np.int8),
            "leverage": leverage,
            "log_sales": sales,
            "firm": pd.Categorical(firm),
            "industry": pd.Categorical.from_codes(industry, [f"ind{k:02d}" for k in range(groups)]),
            "quarter": pd.Categorical(quarter),
        }
    )
    return data, {"D": cov, "u": u, "rho": rho, "sd": {"firm": 0.7}}


def maximal(n: int = 7_680, seed: int = 6) -> tuple[pd.DataFrame, dict]:
    """A 2 x 2 x 2 experiment on 64 items, with every slope by subject and by item: 72 covariance parameters."""
    rng = np.random.default_rng(seed)
    subject, item = np.divmod(np.arange(n), 64)
    a, b, c = (((subject + item) >> bit & 1) * 2.0 - 1 for bit in range(3))
    x = np.column_stack([np.ones(n), a, b, a * b, c, a * c, b * c, a * b * c])
    sd = np.array([0.5, 0.2, 0.15, 0.05, 0.1, 0.05, 0, 0])
    cov = np.outer(sd, sd) * (0.3 + 0.7 * np.eye(8))
    effects = rng.multivariate_normal(np.zeros(8), cov, subject[-1] + 1)[subject]
    effects += rng.multivariate_normal(np.zeros(8), cov / 2, 64)[item]
    y = np.round((x * (np.array([6, 0.2, -0.1, 0.05, 0.1, 0, 0, 0]) + effects)).sum(1) + rng.standard_normal(n), 5)
    data = pd.DataFrame(
        {"y": y, "a": a, "b": b, "c": c, "subject": pd.Categorical(subject), "item": pd.Categorical(item)}
    )
    return data, {"D": cov}


def schools(n: int = 400_000, seed: int = 8) -> tuple[pd.DataFrame, dict]:
    """Four yearly scores a pupil, 20 teachers a school, and 3% a year moving nearby: crossed, but sparsely."""
    rng = np.random.default_rng(seed)
    pupils, count = n // 4, n // 400
    moves = (rng.random((pupils, 4)) < 0.03) * rng.integers(-5, 6, (pupils, 4))
    school = ((rng.integers(count, size=(pupils, 1)) + moves.cumsum(axis=1)) % count).ravel()
    pupil, year = np.divmod(np.arange(n), 4)
    teacher = 20 * school + 5 * year + rng.integers(5, size=n)
    x = np.round(rng.standard_normal(n), 5)
    effects = (
        rng.normal(0, 0.8, pupils)[pupil] + rng.normal(0, 0.3, 20 * count)[teacher] + rng.normal(0, 0.4, count)[school]
    )
    y = np.round(0.2 * x + effects + rng.normal(0, 0.6, n), 5)
    groups = {"pupil": pupil, "teacher": teacher, "school": school}
    data = pd.DataFrame({"y": y, "x": x, **{name: pd.Categorical(codes) for name, codes in groups.items()}})
    return data, {"sd": {"pupil": 0.8, "teacher": 0.3, "school": 0.4}}


def market(n: int = 1_000_000, seed: int = 7) -> tuple[pd.DataFrame, dict]:
    """Binary outcomes with two large crossed factors: 10 rows a user, and 20 an item on average, some far more."""
    rng = np.random.default_rng(seed)
    users, items = n // 10, n // 20
    popularity = rng.lognormal(0, 1, items)
    user, item = rng.integers(users, size=n), rng.choice(items, n, p=popularity / popularity.sum())
    x = np.round(rng.standard_normal(n), 5)
    eta = -0.3 + 0.5 * x + rng.normal(0, 0.9, users)[user] + rng.normal(0, 0.6, items)[item]
    y = (rng.random(n) < expit(eta)).astype(np.int8)
    data = pd.DataFrame({"y": y, "x": x, "user": pd.Categorical(user), "item": pd.Categorical(item)})
    return data, {"sd": {"user": 0.9, "item": 0.6}}


def mortgages(n: int = 1_000_000, seed: int = 9, quarters: int = 80) -> tuple[pd.DataFrame, dict]:
    """Loan-quarters that end in default or prepayment, with curved effects of age and leverage, and opposed cycles."""
    rng = np.random.default_rng(seed)
    quarter, age = rng.integers(quarters, size=n), rng.integers(1, 61, n)
    ltv, score = np.round(rng.gamma(16, 0.05, n), 4), np.round(rng.standard_normal(n), 4)
    cov, rho = np.array([[0.25, -0.12], [-0.12, 0.16]]), 0.8
    u = draw(rng, cov, quarters)
    for t in range(1, quarters):
        u[t] = rho * u[t - 1] + np.sqrt(1 - rho**2) * u[t]
    seasoning = np.log(age / 12) - age / 20
    default = np.exp(-3.8 + seasoning + 2 * expit(10 * (ltv - 0.9)) - 0.5 * score + u[quarter, 0])
    prepay = np.exp(-2.8 + 0.5 * seasoning - 2 * (ltv - 0.6) ** 2 + 0.2 * score + u[quarter, 1])
    pick = rng.random(n) * (1 + default + prepay)
    outcome = (pick > 1).astype(np.int8) + (pick > 1 + default)
    data = pd.DataFrame(
        {
            "outcome": pd.Categorical.from_codes(outcome, ["stay", "default", "prepay"]),
            "default": (outcome == 1).astype(np.int8),
            **{"quarter": quarter, "age": age, "ltv": ltv, "score": score},
        }
    )
    return data, {"D": cov, "u": u, "rho": rho}


def herd(n: int = 100_000, seed: int = 10) -> tuple[pd.DataFrame, dict]:
    """Ten generations, with one sire to a hundred dams and a heritability of 0.3. truth["parents"] is the pedigree."""
    rng = np.random.default_rng(seed)
    size = n // 10
    value = np.zeros(n)
    dam, sire = np.full((2, n), np.nan)
    value[:size] = rng.normal(0, np.sqrt(0.3), size)
    for start in range(size, n, size):
        born = slice(start, start + size)
        dams = start - size + rng.integers(size // 2, size=size)
        sires = start - 1 - rng.integers(size // 200, size=size)
        dam[born] = dams
        sire[born] = sires
        value[born] = (value[dams] + value[sires]) / 2 + rng.normal(0, np.sqrt(0.15), size)
    x = np.round(rng.standard_normal(n), 5)
    y = np.round(0.2 * x + value + rng.normal(0, np.sqrt(0.7), n), 5)
    parents = pd.DataFrame({"animal": range(n), "dam": dam, "sire": sire}).astype("Int64")
    return pd.DataFrame({"y": y, "x": x, "animal": range(n)}), {"parents": parents, "variances": (0.3, 0.7)}


def counties(n: int = 1_000_000, seed: int = 11) -> tuple[pd.DataFrame, dict]:
    """Defaults of four sectors in counties on a grid, under Leroux's CAR. A million loans have 3,025 counties."""
    rng = np.random.default_rng(seed)
    side = round(55 * (n / 1e6) ** 0.5)
    weight = 0.9
    cov = CREDIT_D[:4, :4] + 0.1 * np.eye(4)
    grid = np.arange(side**2).reshape(side, side)
    pairs = np.r_[np.c_[grid[:-1].ravel(), grid[1:].ravel()], np.c_[grid[:, :-1].ravel(), grid[:, 1:].ravel()]]
    path = 2 - 2 * np.cos(np.pi * np.arange(side) / side)  # a grid's Laplacian has cosines for eigenvectors
    precisions = weight * (path[:, None] + path) + 1 - weight
    noise = draw(rng, cov, side**2).reshape(side, side, 4) / np.sqrt(precisions)[..., None]
    u = idctn(noise, axes=(0, 1), norm="ortho").reshape(-1, 4)
    county = rng.integers(side**2, size=n)
    sector = rng.integers(4, size=n)
    x = np.round(rng.standard_normal(n), 5)
    default = (rng.random(n) < expit(-2.5 + 0.5 * x + u[county, sector])).astype(np.int8)
    sectors = pd.Categorical.from_codes(sector, list("abcd"))
    data = pd.DataFrame({"default": default, "x": x, "sector": sectors, "county": county})
    return data, {"D": cov, "weight": weight, "neighbours": pd.DataFrame(pairs, columns=["a", "b"])}
