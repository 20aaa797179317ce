"""The inputs and outputs of the figures, the studies, the sweep and the fit."""

from dataclasses import asdict


def figure_files(name):
    """A figure's outputs. `snakemake --report` shows the picture."""
    picture = report(f"{OUT}/figures/{name}.png", category="Figures", labels={"figure": name})
    return [f"{OUT}/figures/{name}.pdf", picture]


def table_files(name):
    table = report(f"{OUT}/tables/{name}.csv", category="Tables", labels={"table": name})
    return [table, f"{OUT}/tables/{name}.tex"]


def figure_paths(names):
    return [f"{OUT}/figures/{name}.{kind}" for name in names for kind in ("pdf", "png")]


def design_figures(wildcards):
    return figure_paths(FIGURES + ["rounds"] * (len({each["points"] for each in all_verdicts(wildcards)}) > 1))


def shown(wildcards):
    """The figures that have something to show."""
    proof = SPEC.verify.proof != "off" and proof_found(wildcards)
    worth_drawing = proof and (proof["pieces"] or proof["counterexample"])
    return design_figures(wildcards) + figure_paths(["proof"] if worth_drawing else [])


def method_traces(wildcards):
    """The library's design code takes a second to import, so only `compare` asks for it."""
    from kernelmpc.run.study_recipes import METHODS

    return [f"{OUT}/compare/{method}.parquet" for method in METHODS]


def sweep_rows():
    try:
        return SWEEP.rows()
    except KernelMpcError as error:
        stop(error)


def rows_on_disk(wildcards):
    return [asdict(row) | {"folders": [str(on_disk(f)) for f in row.folders]} for row in sweep_rows()]


def fit_settings(*, text):
    """An input that is rewritten whenever a log or the plant has changed."""

    def mark(wildcards):
        from kernelmpc.run.fitting import write_mark

        path = f".snakemake/fit/{SPEC.name}/{'text' if text else 'plant'}.json"
        try:
            write_mark(on_disk(path), SETTINGS, on_disk(OUT), text=text)
        except KernelMpcError as error:
            stop(error)
        return path

    return mark
