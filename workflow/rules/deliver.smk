"""What the user takes to the machine: the C code and its packages, with its time for a call."""

from kernelmpc.core.escaping import file_stem

EXPORT = f"{OUT}/export/{file_stem(SPEC.name)}"
REFUSAL = f"{OUT}/not-certified"
LOOP_SOURCES = [f"{EXPORT}.h", f"{EXPORT}.c", f"{EXPORT}_step.c"]
TEST_SOURCES = [f"{EXPORT}_admits.c", f"{EXPORT}_selftest.c"]


rule export:
    input:
        **context("labels"),
        controller=CONTROLLER,
        certificate=CERTIFICATE,
        **implied(survey=SURVEY, candidate_table=CANDIDATES),
        refusal=if_certified([], REFUSAL),
    output:
        code=f"{EXPORT}.c",
        header=f"{EXPORT}.h",
        admits=f"{EXPORT}_admits.c",
        step=f"{EXPORT}_step.c",
        selftest=f"{EXPORT}_selftest.c",
        vectors=f"{EXPORT}_vectors.csv",
    log:
        f"{OUT}/logs/export.log",
    localrule: True
    message:
        "writing the C code"
    run:
        run_script("export", locals())


rule fmu:
    input:
        **context("labels"),
        controller=CONTROLLER,
        certificate=CERTIFICATE,
        sources=if_certified(LOOP_SOURCES, REFUSAL),
    output:
        unit=f"{EXPORT}.fmu",
    log:
        f"{OUT}/logs/fmu.log",
    localrule: True
    message:
        "building the FMU"
    run:
        run_script("fmu", locals())


rule arduino:
    input:
        **context("labels"),
        controller=CONTROLLER,
        certificate=CERTIFICATE,
        sources=if_certified([*LOOP_SOURCES, *TEST_SOURCES], REFUSAL),
    output:
        library=f"{EXPORT}_arduino.zip",
    log:
        f"{OUT}/logs/arduino.log",
    localrule: True
    message:
        "packing the Arduino library"
    run:
        run_script("arduino", locals())


rule measure_calls:
    """It takes every core, so that other jobs do not disturb the clock."""
    input:
        **context("labels"),
        controller=CONTROLLER,
    output:
        timing=f"{OUT}/timing.parquet",
    log:
        f"{OUT}/logs/measure_calls.log",
    threads: ALL_CORES
    localrule: True
    message:
        "timing the controller and the MPC"
    run:
        run_script("measure_calls", locals())
