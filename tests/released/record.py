"""What a release promises: its signatures, flags and numbers. Run it to print a new record."""

import argparse
import contextlib
import inspect
import json
import warnings

import numpy as np
import pandas as pd

import ivkit
from ivkit import cli, montecarlo, workbook

ANY_COV = ("robust", "unadjusted", "clustered", "hac")
FITS = {
    **dict.fromkeys(["ols", "tsls", "liml", "fuller", "b2sls", "model_average"], ANY_COV),
    **dict.fromkeys(["wid_2sls", "pwid_2sls"], ANY_COV),
    **dict.fromkeys(["wciv", "wcivf", "md", "wmd", "wmdf"], ("robust", "hac")),
    **dict.fromkeys(["jive", "hlim", "hful", "wid_bc_2sls"], ("robust",)),
}
FORMULAS = [
    "y ~ w + C(g) + [x ~ z0 + z1 + z2 + z3]",
    "y ~ w + [x + x2 ~ z0 + z1 + z2 + I(z0**2)]",
    "y ~ w + [x ~ C(g):z0 + C(g)]",
]

# Members of `model.sample` that the manual never offered.
INTERNAL = {f"Sample.{name}" for name in ("raw", "means", "columns", "residuals", "repeated")}


def sample():
    rng = np.random.default_rng(2026)
    data = pd.DataFrame(rng.normal(size=(400, 7)), columns=["z0", "z1", "z2", "z3", "w", "v", "e"])
    data["g"], data["c"] = rng.integers(0, 4, 400), np.arange(400) // 8
    data["x"] = 0.5 * (data.z0 + data.z1) + data.v
    data["x2"] = data.z2 + data.z0**2 + rng.normal(size=400)
    return data.assign(y=1 + data.x + data.w + data.v + data.e * (1 + data.z0.abs()))


def numbers():
    found, data = {}, sample()
    for i, formula in enumerate(FORMULAS):
        model = ivkit.Model.from_formula(formula, data, clusters="c")
        for name, kinds in FITS.items():
            for cov in kinds:
                fit = getattr(ivkit, name)(model, cov=cov)
                found[f"{i} {name} {cov}"] = [*fit.params, *fit.std_errors]
        for cov in ANY_COV:
            strength = ivkit.first_stage(model, cov=cov)
            found[f"{i} tests {cov}"] = [
                *strength.table.f,
                *strength.table.robust_f,
                strength.cragg_donald,
                strength.kleibergen_paap,
                ivkit.anderson_rubin(model, cov=cov).statistic(),
                ivkit.wu_hausman(model, cov=cov).statistic,
                ivkit.overidentification(ivkit.tsls(model, cov=cov)).statistic,
            ]
        if len(model.endog_names) == 1:
            tests = ivkit.clr(model, cov="unadjusted"), ivkit.jackknife_ar(model, cov="robust")
            found[f"{i} weak"] = [f(0.9) for test in tests for f in (test.statistic, test.pvalue)]
    return found | numbers_on_designs()


def designs():
    """Models with weights, effects, clusters and time, each with the covariance that it needs."""
    data = sample().assign(t=np.arange(400), judge=np.arange(400) % 25)
    data["k"] = 1 + np.arange(400) % 3
    data["x"] += data.judge / 10
    plain, judges = "y ~ w + [x ~ z0 + z1 + z2]", "y ~ w + [x ~ C(judge)]"
    options = {
        "weights": (plain, {"weights": "k"}, "robust"),
        "frequencies": (plain, {"weights": "k", "weight_type": "frequency"}, "robust"),
        "effects": (plain, {"absorb": "g"}, "robust"),
        "clusters": (plain, {"absorb": "g", "weights": "k", "clusters": "c"}, "clustered"),
        "two-way": (plain, {"clusters": ["c", "judge"]}, "clustered"),
        "time": ("y ~ lag(w) + [x ~ z0 + z1 + z2]", {"time": "t"}, "hac"),
        "judges": (judges, {"absorb": "g"}, "robust"),
        "sittings": (judges, {"absorb": "g", "clusters": "c"}, "clustered"),
    }
    for name, (formula, keywords, cov) in options.items():
        yield name, ivkit.Model.from_formula(formula, data, **keywords), cov


def numbers_on_designs():
    """What each method gives on each of the `designs` that it does not refuse."""
    found = {}
    for design, model, cov in designs():
        for name in [*FITS, "gmm", "cue", "ujive", "ijive", "hybrid"]:
            with contextlib.suppress(ivkit.IVError):
                fit = getattr(ivkit, name)(model, cov=cov)
                found[f"{design} {name}"] = [*fit.params, *fit.std_errors]
        for name in ("anderson_rubin", "clr", "kleibergen", "jackknife_ar"):
            with contextlib.suppress(ivkit.IVError):
                test = getattr(ivkit, name)(model, cov=cov)
                found[f"{design} {name}"] = [test.statistic(0.9), test.pvalue(0.9)]
        table = ivkit.first_stage(model, cov=cov).table
        found[f"{design} first_stage"] = [*table.effective_f, *table.exact_critical_value]
    return found


def returned_objects():
    """One of each kind of object that the public functions hand to users."""
    model = ivkit.Model.from_formula(FORMULAS[0], sample())
    test = ivkit.anderson_rubin(model)
    comparison = ivkit.compare([ivkit.tsls(model)])
    return [model.sample, test, test.confidence_set(), comparison, ivkit.analyze(model)]


def signatures():
    """Each public callable's parameters, as (name, kind, default)."""
    named = {"Model.from_formula": ivkit.Model.from_formula}
    for module in (ivkit, ivkit.data, montecarlo, workbook):
        for name in module.__all__:
            thing = named[f"{module.__name__}.{name}"] = getattr(module, name)
            for member in dir(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_") and inspect.isfunction(getattr(thing, member)):
                    named[f"{name}.{member}"] = getattr(thing, member)
    for thing in returned_objects():
        for member, function in inspect.getmembers(type(thing), inspect.isfunction):
            if not member.startswith("_") and type(thing).__name__ + "." + member not in INTERNAL:
                named[f"{type(thing).__name__}.{member}"] = function
    return {
        name: [[p.name, p.kind.name, repr(p.default)] for p in found.parameters.values()]
        for name, thing in named.items()
        if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception))
        for found in [inspect.signature(thing)]
    }


def flags():
    found = {}
    for name, (_, configure) in cli.COMMANDS.items():
        configure(parser := argparse.ArgumentParser())
        found[name] = sorted(parser._option_string_actions)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"signatures": signatures(), "flags": flags(), "numbers": numbers()}
    lines = (
        f'"{part}": {{\n' + ",\n".join(json.dumps({k: v})[1:-1] for k, v in rows.items()) + "\n}"
        for part, rows in parts.items()
    )
    print("{" + ",\n".join(lines) + "}")
