"""The `kermack` command."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from kermack._cli import data as data_commands
from kermack._cli import output
from kermack._cli.options import (
    Data,
    File,
    Json,
    Out,
    Posterior,
    Saved,
    Scheduler,
    Seed,
    Set,
    Threads,
    Where,
    fit_of,
    model_of,
    pairs,
)
from kermack._errors import KermackError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"kermack {version('kermack')}")
        raise typer.Exit


@app.callback()
def kermack(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Compartmental epidemic models: write the flows once, then simulate, fit and compare."""


@app.command()
def run(
    file: File,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the report.")] = Path("report"),
    figures: Annotated[str | None, Option(help="Also write each figure, as svg or png.")] = None,
    saved: Saved = None,
    posterior: Posterior = False,
    settings: Set = None,
    data: Data = None,
    where: Where = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Do all that the file asks for, into report.html and CSV files."""
    from kermack._report.terminal import as_text

    model = model_of(file, settings, data, where)
    report = model.run(
        out,
        fit=fit_of(model, saved, posterior, seed, threads),
        figures=figures,
        seed=seed,
        threads=threads,
    )
    if json:
        output.say(output.as_json(report._json(), report.warnings))
    else:
        details = as_text(report._listings(), report.warnings)
        output.say(
            "\n".join(report.findings), details, f"Wrote {report.path} and CSV files beside it."
        )


@app.command()
def simulate(
    file: File,
    method: Annotated[str | None, Option(help="Replace the file's [solver] method.")] = None,
    draws: Annotated[int | None, Option(help="Run this many samples of the priors.")] = None,
    no_priors: Annotated[bool, Option("--no-priors", help="Keep the values as written.")] = False,
    sampling: Annotated[
        str, Option(help="How priors are drawn: random, sobol or latin.")
    ] = "random",
    network: Annotated[
        Path | None, Option(metavar="FILE", help="Run on this list of contacts.")
    ] = None,
    outputs: Annotated[
        list[str] | None, Option("--output", metavar="NAME", help="Keep only these series.")
    ] = None,
    per_100k: Annotated[
        float, Option("--per-100k", min=0, help="The infectious per 100,000 that make an epidemic.")
    ] = 5,
    settings: Set = None,
    data: Data = None,
    where: Where = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    threads: Threads = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Run the values as written."""
    model = model_of(file, settings, data, where)
    result = model.simulate(
        draws=draws,
        seed=seed,
        method=method,
        threads=threads,
        outputs=outputs,
        priors=not no_priors,
        sampling=sampling,
        network=network,
        keep=False,
    )
    result._per_100k = per_100k
    output.deliver(result, json, out, [*model._inputs, *filter(None, [network])])


@app.command()
def sensitivity(
    file: File,
    result: Annotated[
        str, Option(help="Such as share_infected, peak[I] or R0.")
    ] = "share_infected",
    draws: Annotated[int, Option(help="The base sample; best a power of two.")] = 1024,
    settings: Set = None,
    data: Data = None,
    where: Where = None,
    seed: Seed = 0,
    threads: Threads = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Say which priors a result's uncertainty comes from."""
    model = model_of(file, settings, data, where)
    output.deliver(
        model.sensitivity(result, draws=draws, seed=seed, threads=threads), json, out, model._inputs
    )


@app.command()
def outbreak(
    degrees: Annotated[
        str | None,
        Option(
            help="Contacts a head: poisson(3), negbin(3, 0.5), powerlaw(2.5, 1, 100) or 1:0.5,4:0.5."
        ),
    ] = None,
    network: Annotated[Path | None, Option(metavar="FILE", help="A list of contacts.")] = None,
    offspring: Annotated[
        str | None, Option(help="Infections by one case, written like --degrees.")
    ] = None,
    transmissibility: Annotated[
        float | None, Option(help="The chance that a contact infects.")
    ] = None,
    edge_rate: Annotated[
        float | None, Option(help="The rate of infection along one contact.")
    ] = None,
    recovery: Annotated[float | None, Option(help="The rate of recovery.")] = None,
    seeded: Annotated[float, Option(help="The share infected at first, for the course.")] = 1e-4,
    introductions: Annotated[int, Option(help="The number of first cases.")] = 1,
    out: Out = None,
    json: Json = False,
) -> None:
    """Give the chance and size of an outbreak, from contacts or superspreading."""
    given = {key: value for key, value in locals().items() if key not in ("out", "json")}
    from kermack._facade.outbreak import outbreak as find

    output.deliver(find(**given), json, out, filter(None, [network]))


@app.command()
def analyse(
    file: File,
    threshold: Annotated[
        str | None, Option(metavar="P", help="Find the P at which infection cannot invade.")
    ] = None,
    chaos: Annotated[bool, Option("--chaos", help="Test the long run for chaos.")] = False,
    growth_rate: Annotated[
        float | None, Option(help="Give the R0 that this growth rate implies.")
    ] = None,
    final_size: Annotated[float | None, Option(help="Give the R0 that this share implies.")] = None,
    plane: Annotated[str | None, Option(metavar="X,Y", help="The axes of the phase plane.")] = None,
    settings: Set = None,
    data: Data = None,
    where: Where = None,
    seed: Seed = 0,
    threads: Threads = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Say what the equations imply: R0, growth, equilibria, final size."""
    model = model_of(file, settings, data, where)
    result = model.analyse(
        threshold=threshold,
        chaos=chaos or None,
        growth_rate=growth_rate,
        final_size=final_size,
        plane=plane.replace(" ", "").split(",") if plane else None,
    )
    output.deliver(result, json, out, model._inputs)


@app.command()
def sweep(
    file: File,
    over: Annotated[
        list[str],
        Option(metavar="P=LOW:HIGH:COUNT", help="A parameter and its values; once or twice."),
    ],
    results: Annotated[
        list[str] | None,
        Option("--result", metavar="NAME", help="Such as R0, final_size or peak[I]."),
    ] = None,
    settings: Set = None,
    data: Data = None,
    where: Where = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    threads: Threads = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Give results over a grid of one or two parameters."""
    model = model_of(file, settings, data, where)
    output.deliver(
        model.sweep(dict(pairs("--over", over)), results or "R0"), json, out, model._inputs
    )


@app.command()
def fit(
    file: File,
    starts: Annotated[int | None, Option(help="How many points to start from.")] = None,
    posterior: Posterior = False,
    profile: Annotated[
        bool, Option("--profile", help="Give profile-likelihood intervals.")
    ] = False,
    steps: Annotated[int | None, Option(help="The most steps of the posterior's sampler.")] = None,
    chains: Annotated[int, Option(help="How many separate ensembles sample it.")] = 1,
    settings: Set = None,
    data: Data = None,
    where: Where = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    threads: Threads = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Estimate the free parameters from the data."""
    model = model_of(file, settings, data, where)
    output.deliver(
        model.fit(
            posterior=posterior,
            profile=profile,
            seed=seed,
            starts=starts,
            steps=steps,
            chains=chains,
            threads=threads,
        ),
        json,
        out,
        model._inputs,
    )


@app.command()
def compare(
    file: File,
    draws: Annotated[int | None, Option(help="How many shared draws give the intervals.")] = None,
    saved: Saved = None,
    posterior: Posterior = False,
    settings: Set = None,
    data: Data = None,
    where: Where = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    threads: Threads = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Fit what is free, then run every scenario."""
    model = model_of(file, settings, data, where)
    given = fit_of(model, saved, posterior, seed, threads)
    result = (
        given.compare(draws=draws)
        if given
        else model.compare(draws=draws, seed=seed, threads=threads)
    )
    output.deliver(result, json, out, [*model._inputs, *filter(None, [saved])])


@app.command()
def check(
    file: File,
    settings: Set = None,
    data: Data = None,
    where: Where = None,
    seed: Seed = 0,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Validate the file and its data without running it, and print the equations."""
    from kermack._facade.check import check as check_model
    from kermack._report.terminal import as_text

    found = check_model(model_of(file, settings, data, where))
    if json:
        output.say(output.as_json(found, found["warnings"]))
        return
    labels = {
        "infected": "Infected compartments",
        "infections": "Infections",
        "free": "Free parameters",
    }
    facts = [f"{label}: {', '.join(found[key]) or 'none'}" for key, label in labels.items()]
    blocks = ("\n".join(lines) for lines in (found["equations"], found["notes"], facts))
    output.say(*blocks, as_text([], found["warnings"]), f"{file} is valid.")


app.command()(data_commands.data)


@app.command()
def explore(
    file: Annotated[Path | None, Argument(help="A model file. Without one, the catalogue.")] = None,
    port: Annotated[
        int, Option(min=0, max=65535, help="The port on this machine; any free one by default.")
    ] = 0,
    browser: Annotated[bool, Option(help="Open the page in a browser.")] = True,
) -> None:
    """Try a model with sliders, in a local web page."""
    import webbrowser

    from kermack._explorer.server import serve

    def ready(address: str) -> None:
        print(f"The explorer is at {address} (Ctrl-C stops it)", flush=True)
        if browser:
            webbrowser.open(address)

    serve(file, port, ready)


@app.command()
def new(
    name: Annotated[str | None, Argument(help="A model from the catalogue.")] = None,
    out: Annotated[Path | None, Option(help="The file to write. NAME.toml by default.")] = None,
    pathogen: Annotated[str | None, Option(help="Take R0 and the stays from this preset.")] = None,
    json: Json = False,
) -> None:
    """List the catalogue of models, or copy one out to edit."""
    from kermack._facade import catalogue
    from kermack._report.terminal import as_text

    if name is None:
        listed = {"models": catalogue.titles(), "pathogens": catalogue.pathogens()}
        hint = "Copy one with: kermack new seir --pathogen measles"
        output.say(
            output.as_json(listed, []) if json else f"{as_text(catalogue.listings())}\n\n{hint}"
        )
        return
    path = catalogue.copy_out(name, out, pathogen)
    done = f"Wrote {path}. Try: kermack run {path}"
    output.say(output.as_json({"file": str(path)}, []) if json else done)


@app.command()
def schema(json: Json = False) -> None:
    """Print the JSON Schema of the model file, for editors."""
    from kermack._language.schema import ModelTables

    output.say(output.as_json(ModelTables.model_json_schema(), []))


def main(arguments: list[str] | None = None) -> None:
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        with output.showing_progress():
            app(arguments, prog_name="kermack")
    except KermackError as error:
        from kermack._report.terminal import printable

        print(printable(str(error)), file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
