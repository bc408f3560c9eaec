"""Seeded fuzzers of saved fits and formulas. The tests run them briefly, and benchmarks/fuzz.py for long."""

import copy
import hashlib
import io
import json
import random
import warnings
import zipfile
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
from simulated import simulate

import glmmcov as gc
from glmmcov.design.columns.formulaic_adapter import TRANSFORMS
from glmmcov.storage.vocabulary import METHODS

CONTENTS = "glmmcov.json"
LEVELS = pd.DataFrame({"size": [1.0, 2, 4]}, index=list("pqr"))
A = pd.DataFrame(np.eye(3) + 0.5, list("pqr"), list("pqr"))
MODELS = [
    ("y ~ scale(x) + b + (1 + x | g) + (1 | h)", "binomial", "logit"),
    ("y ~ bs(x, df=4) + (1 | a:g, cov=factors(1), serial=ar1)", "gaussian", "identity"),
    ("y ~ poly(x, 2) + C(b, Sum) + (1 | a:g, cov=cholesky(LEVELS, innovation='size'))", "poisson", "log"),
    ("y ~ x + (1 | a:g, cov=sparse) + offset(z / 9)", "poisson", "log"),
    ("y ~ x + (1 | a:g, cov=known(A)) + (1 | day)", "negative_binomial", "log"),
    ("y ~ x + (1 | (a + b):g, cov=ar1)", "gamma", "log"),
]
CALLS = [*TRANSFORMS, "range", "round", "str", "int", "max", "np.eye", "np.array", "np.power", "np.where", "np.diff"]
ODD_VALUES = [None, True, 0, 1, -1, 3, 10**9, 10**30, 0.5, -2.5, "", "x", "U999999999", [], [[]], {}, float("nan")]


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class Archive:
    """A saved fit's JSON and members, to be edited."""

    is_forged = False

    def __init__(self, path):
        with zipfile.ZipFile(path) as archive:
            self.members = {name: archive.read(name) for name in archive.namelist()}
        self.contents = json.loads(self.members.pop(CONTENTS))

    def forged(self):
        """A copy that is written with a new digest, so that nothing gives an edit away."""
        other = copy.deepcopy(self)
        other.is_forged = True
        return other

    def sign(self, members):
        """Put in the digest of the JSON and of some members, each given as its pieces."""
        self.contents.pop("digest", None)
        checksum = hashlib.sha256(json.dumps(self.contents, separators=(",", ":")).encode())
        for name in sorted(members, key=lambda name: (len(name), name)):
            checksum.update(hashlib.sha256(b"".join(members[name])).digest())
        self.contents["digest"] = checksum.hexdigest()

    def write(self, path):
        if self.is_forged:
            self.sign({name: [data] for name, data in self.members.items()})
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in {CONTENTS: json.dumps(self.contents), **self.members}.items():
                archive.writestr(name, data)
        return path

    def places(self, node=None):
        """Every container in the JSON with each of its keys."""
        node = [self.contents["fit"], self.contents.get("expressions", [])] if node is None else node
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from self.places(node[key])

    def fields(self, kind):
        """The fields of each record of a kind."""
        return [node["fields"] for node, key in self.places() if key == "$" and node[key] == kind]

    def set(self, kind, field, value, which=0):
        self.fields(kind)[which][field] = value

    def put_array(self, name, array):
        file = io.BytesIO()
        np.save(file, array)
        self.members[name] = file.getvalue()


def edit_json(archive, rng):
    places = list(archive.places())
    fields = [(node, key) for node, key in places if isinstance(node, dict) and "$" not in node]
    node, key = rng.choice(rng.choice([places, fields or places]))
    old, how = node[key], rng.randrange(5)
    if how == 0:
        del node[key]
    elif how == 1:
        alike = [other[at] for other, at in places if type(other[at]) is type(old)]
        node[key] = copy.deepcopy(rng.choice(alike))
    elif how == 2 and isinstance(old, int | float):
        node[key] = rng.choice([old + 1, old - 1, -old, old * 1000])
    elif how == 2 and isinstance(old, list):
        node[key] = rng.choice([old[::-1], old[:-1], old + copy.deepcopy(old[-1:])])
    else:
        node[key] = copy.deepcopy(rng.choice(ODD_VALUES))
    return f"{old!r:.80} at {key!r} of {node!r:.200}"


def edit_array(archive, rng):
    name = rng.choice(sorted(archive.members))
    array = np.load(io.BytesIO(archive.members[name]))
    how = rng.choice(["cut", "longer", "flat", "deeper", "turned", "type", "entry", "entry", "all", "other"])
    if how in ("entry", "all"):
        odd = [0, -1, 100, np.iinfo(array.dtype).max] if array.dtype.kind == "i" else [0, -1, 1e300, np.nan, np.inf]
        array.flat[rng.randrange(array.size) if how == "entry" and array.size else slice(None)] = rng.choice(odd)
    elif how == "type":
        array = array.astype(rng.choice(["f2", "f4", ">f8", "i1", "u8", "?", "U3", "c16", "O"]))
    elif how == "other":
        array = np.load(io.BytesIO(rng.choice(list(archive.members.values()))))
    else:
        array = np.atleast_1d(array)
        shapes = {"cut": array[:-1], "longer": np.concatenate([array] * 2), "flat": array.ravel(), "turned": array.T}
        array = shapes.get(how, array[..., None])
    archive.put_array(name, array)
    return f"{name}: {how}"


def _code(rng, depth):
    if depth == 0:
        return rng.choice(["_column_0", "_column_0", "2", "-1", "99999", "10**9", "'a'", "None", "float", "np", "[]"])
    left, right = _code(rng, depth - 1), _code(rng, rng.randrange(depth))
    function, method = rng.choice(CALLS), rng.choice(sorted(METHODS))
    return rng.choice(
        [
            f"({left} {rng.choice(['+', '*', '**', '%', '<<', '@', '<', 'in', 'or'])} {right})",
            *(f"[{left}, {right}]", f"({left})[{right}]", f"({left}).values[:, None]", f"{{{left}: {right}}}"),
            *(f"{function}({left})", f"{function}({left}, {right})", f"({left}).{method}({rng.choice(['', right])})"),
        ]
    )


def edit_code(archive, rng):
    which = [k for k, fields in enumerate(archive.fields("expression")) if fields["code"]]
    code = _code(rng, rng.randrange(1, 4))
    archive.set("expression", "code", code, rng.choice(which or [0]))
    return code


def edit_bytes(whole, rng):
    data = bytearray(whole)
    for _ in range(rng.choice([1, 1, 3])):
        # The zip's directory is at the end.
        place = rng.randrange(len(data)) if rng.random() < 0.5 else len(data) - 1 - rng.randrange(min(len(data), 999))
        data[place : place + rng.choice([1, 1, 1, 4])] = rng.choice([rng.randbytes(1), b"\xff" * 4, b"\0", b""])
    return bytes(data)


def saved_fit(number, path):
    """Save one of the models, and return some rows to predict."""
    formula, family, link = MODELS[number]
    data = simulate(family, link, n=200, groups=8)
    data["day"] = pd.Timestamp("2020-03-01", tz="Europe/Stockholm") + pd.to_timedelta(data["h"], "D")
    with quietly():
        gc.glmer(formula, data, family, link=link, weights="w").save(path)
    return data[:12]


def use(fit, rows):
    """Call what a loaded fit offers. Numbers that a forger chose may be refused, but only with our own errors."""
    for call in (
        lambda: (str(fit), fit._repr_html_(), fit.varcorr, fit.ranef, fit.coef, fit.aic, fit.rho),
        lambda: fit.predict(rows, se=True),
        lambda: fit.predict(rows, "zero"),
        lambda: (fit.tidy(), fit.tidy("random")),
        lambda: fit.test_D(fit.D / 2),
        lambda: fit.portfolio(rows, draws=20, seed=0),
        lambda: fit.network(),
    ):
        with suppress(gc.GlmmcovError):
            call()


def fuzz_file(original, rows, seed, path):
    """Edit a file in one way, and return whether a forged copy opened. Any exception is a fault."""
    rng = random.Random(seed)
    with quietly():
        if seed % 5 == 0:
            path.write_bytes(edit_bytes(original.read_bytes(), rng))
            with suppress(gc.FileError):
                gc.load(path)
                assert vars(Archive(path)) == vars(Archive(original)), "damage went unseen"
            return False
        archive = Archive(original)
        before = copy.deepcopy((json.dumps(archive.contents), archive.members))
        edit = rng.choice([edit_json, edit_json, edit_array, edit_code])(archive, rng)
        try:
            if (json.dumps(archive.contents), archive.members) != before:
                with suppress(gc.FileError):
                    gc.load(archive.write(path))
                    raise AssertionError("an edit went unseen")
            try:
                fit = gc.load(archive.forged().write(path))
            except gc.FileError:
                return False
            use(fit, rows)
        except Exception as error:
            error.add_note(f"Seed {seed} edited {edit}")
            raise
    return True


ATOMS = ["x", "z", "a", "b", "g", "h", "`x`", "1", "0", ".", "log(w)", "C(a)", "I(x**2)", "{x + 1}", "poly(x, 2)"]
NOISE = [
    *"()[]{}`'\"|~,=+-*/:^%#\\.;@$!<\n\0é²",
    *("||", "**", "%in%", "**40", "^999999999", "**0", "**-1", "**1.5", "1e999", "2", "cov=", "offset(", "cbind("),
    *("lambda", " if ", "nope", "dist=t(", "serial=ar1", "ar1(", "rr(", ", d=", "Q(", "*a*b*x*z", "()", "\ud800"),
]
OPTIONS = ["", "", "", ", cov=diagonal", ", cov=factors(1)", ", cov='ar1'", ", dist=t(5)", ", serial=ar1", ", cov=x"]


def _terms(rng, depth):
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(ATOMS)
    left, operator = _terms(rng, depth - 1), rng.choice([" + ", " + ", " + ", " - ", ":", "*", "/", " %in% ", "**"])
    text = f"({left})**{rng.choice([2, 3, 40])}" if operator == "**" else left + operator + _terms(rng, depth - 1)
    return rng.choice([text, f"({text})"])


def random_formula(seed):
    """A formula of the grammar, with up to three typing errors."""
    rng = random.Random(seed)
    parts = [_terms(rng, 3)]
    for _ in range(rng.randrange(3)):
        grouping = rng.choice(["g", "h", "a:g", "g/a", "(a + b):g", "C(g)"])
        wrapper, bar = rng.choice(["", "", "", "diag", "cs", "rr"]), rng.choice(["|", "|", "||"])
        parts.append(f"{wrapper}({_terms(rng, 1)} {bar} {grouping}{rng.choice(OPTIONS)})")
    text = f"{rng.choice(['y', 'y', 'I(y + 1)', 'cbind(y, w)'])} ~ {' + '.join(parts)}"
    for _ in range(rng.choice([0, 1, 1, 2, 3])):
        place = rng.randrange(len(text) + 1)
        text = text[:place] + rng.choice(["", *NOISE]) + text[place + rng.choice([0, 0, 1, 3]) :]
    return text


def fuzz_formula(text, data):
    """Return whether a formula gives a model. Any exception is a fault."""
    try:
        with quietly():
            gc.GLMM(text, data, "poisson")
    except gc.GlmmcovError:
        return False
    except Exception as error:
        error.add_note(f"The formula was {text!r:.300}")
        raise
    return True
