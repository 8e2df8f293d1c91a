"""Each command as one call of the library."""

import time
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from typing import Any

import daskrecon
from daskrecon._cli.results import Result, of_average, of_model, of_score
from daskrecon._storage.publish import STDOUT, local_file, refuse_overlap
from daskrecon._storage.secrets import public


def fit(args: Namespace) -> Result:
    local_file(args.output, _inputs(args), args.overwrite)
    names = (
        "m", "features", "weights", "kernel", "trend", "penalty", "tune", "interpolator",
        "missing", "seed", "checkpoint",
    )  # fmt: skip
    options = {name: getattr(args, name) for name in names} | _reading(args)
    levels = args.quantiles and daskrecon.Quantile(
        args.quantiles if args.quantiles[1:] else args.quantiles[0]
    )
    further = {
        "inputs": _roles(args) or None,
        "family": levels or _family(args),
        "offset": args.offset,
        "noise": args.noise,
        "holdout": _holdout(args),
        "terms": args.terms,
    }
    options |= {name: value for name, value in further.items() if value is not None}
    budget = daskrecon.Budget(**_fields_of(daskrecon.Budget, args))
    with cluster(args) as client:
        started = time.perf_counter()
        model = daskrecon.fit(
            args.data, target=_target(args) or "y", budget=budget, client=client, **options
        )
        seconds = time.perf_counter() - started
        model.save(args.output)
    about = of_model(model)
    return Result(
        f"{about.text}\n\nfitted in {seconds:.1f} s, and saved as {args.output}",
        {**about.fields, "output": args.output, "seconds": seconds},
    )


def predict(args: Namespace) -> Result | None:
    model, reading = daskrecon.load(args.model), _reading(args)
    refuse_overlap(args.output, _inputs(args), args.storage_options)
    with cluster(args) as client:
        rows = model.predict_to(
            args.data,
            args.output,
            args.std,
            args.overwrite,
            interval=args.interval,
            noise=args.noise,
            draws=args.draws,
            seed=args.seed,
            keep=args.keep,
            client=client,
            **reading,
        )
    return None if args.output == STDOUT else _written(rows, args.output)


def explain(args: Namespace) -> Result | None:
    model = daskrecon.load(args.model)
    refuse_overlap(args.output, _inputs(args), args.storage_options)
    with cluster(args) as client:
        rows = model.explain_to(
            args.data, args.output, args.overwrite, keep=args.keep, client=client, **_reading(args)
        )
    return None if args.output == STDOUT else _written(rows, args.output)


def average(args: Namespace) -> Result:
    model = daskrecon.load(args.model)
    with cluster(args) as client:
        mean, std = model.average(
            args.data, args.weights, missing=args.missing, client=client, **_reading(args)
        )
    return of_average(model, mean, std)


def score(args: Namespace) -> Result:
    model, options = daskrecon.load(args.model), _scoring(args)
    with cluster(args) as client:
        return of_score(model, model.score(args.data, client=client, **options))


def info(args: Namespace) -> Result:
    return of_model(daskrecon.load(args.model))


def export(args: Namespace) -> Result:
    model = daskrecon.load(args.model)
    local_file(args.output, _inputs(args), args.overwrite)
    model.export(args.output)
    return Result(f"wrote {args.output}", {"output": args.output})


def convert(args: Namespace) -> Result:
    rows = daskrecon.convert(args.data, args.output, overwrite=args.overwrite, **_reading(args))
    return _written(rows, args.output)


def report(args: Namespace) -> Result:
    model, options = daskrecon.load(args.model), _scoring(args)
    local_file(args.output, _inputs(args), args.overwrite)
    write = daskrecon.plot.report
    with cluster(args) as client:
        found = write(
            model, args.data, args.output, overwrite=args.overwrite, client=client, **options
        )
    about = of_score(model, found)
    return Result(f"{about.text}\nwrote {args.output}", {**about.fields, "output": args.output})


def cluster(args: Namespace) -> AbstractContextManager[Any]:
    """The client that the flags ask for, or None for threads."""
    if args.scheduler is None:
        return nullcontext()
    from daskrecon._engine.connect import connect  # importing distributed is slow

    return connect(args.scheduler, ca_file=args.tls_ca_file, cert=args.tls_cert, key=args.tls_key)


def _inputs(args: Namespace) -> list[str]:
    names = ("data", "model", "tls_ca_file", "tls_cert", "tls_key")
    return [path for name in names if (path := getattr(args, name, None))]


def _family(args: Namespace) -> Any:
    return args.family if args.power is None else daskrecon.Tweedie(args.power)


def _holdout(args: Namespace) -> Any:
    share = {} if args.holdout is None else {"share": args.holdout}
    if args.blocks:
        return daskrecon.Blocks(args.blocks, args.block_size, **share)
    if args.groups is not None:
        return daskrecon.Groups(args.groups, **share)
    return args.holdout if args.latest is None else daskrecon.Latest(args.latest, **share)


def _roles(args: Namespace) -> dict[str, Any]:
    pairs = [
        *((name, "ignore") for name in args.exclude),
        *((name, "linear") for name in args.linear),
        *((name, "increasing") for name in args.increasing),
        *((name, "decreasing") for name in args.decreasing),
        *((name, "raw") for name in args.raw),
        *((name, daskrecon.Periodic(period)) for name, period in args.periodic),
        *zip(args.lonlat or (), ("longitude", "latitude"), strict=False),
    ]
    roles: dict[str, Any] = {}
    for name, role in pairs:
        if roles.setdefault(name, role) != role:
            raise ValueError(f"{name!r} is given two roles")
    return roles


def _target(args: Namespace) -> str | list[str] | None:
    return args.target[0] if args.target and len(args.target) == 1 else args.target


def _fields_of(kind: Any, args: Namespace) -> dict[str, Any]:
    return {field.name: getattr(args, field.name) for field in fields(kind)}


def _reading(args: Namespace) -> dict[str, Any]:
    read = daskrecon.ReadOptions(**_fields_of(daskrecon.ReadOptions, args))
    return {"read": read, "storage_options": args.storage_options, "progress": not args.quiet}


def _scoring(args: Namespace) -> dict[str, Any]:
    rows = {"target": _target(args), "weights": args.weights, "missing": args.missing}
    return rows | {"noise": args.noise} | _reading(args)


def _written(rows: int, output: str) -> Result:
    output = public(output)
    return Result(f"wrote {rows:,} rows to {output}", {"n_rows": rows, "output": output})
