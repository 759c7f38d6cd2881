"""Project tasks. Arguments after `--` go to the underlying command."""

import re
import shutil
from functools import partial
from pathlib import Path

import nox

nox.needs_version = ">=2025.2.9"
nox.options.sessions = ["lint", "tests"]
nox.options.default_venv_backend = "uv|virtualenv"
nox.options.reuse_venv = "yes"

PROJECT = nox.project.load_toml("pyproject.toml")
EXTRAS = "[arviz,numpyro,pymc,stan]"
# rstan does not load with a later RcppParallel.
_R_PACKAGES = (
    "r-brms",
    "r-cmdstanr",
    "r-lme4",
    "r-testthat",
    "cmdstan",
    "r-rcppparallel=5.1.9",
)
_NEED_LIBRARIES = {"libraries", "discrete", "fields", "equations", "standard", "paper"}
_PREAMBLE = "import jax, blackjax_automala as ba\nkey = jax.random.key(0)\n"
_EXTRA_EXAMPLES = {
    "arviz": "ba.sample(key, lambda x: -x * x, 0.0).to_arviz().to_netcdf('fit.nc')",
    "numpyro": "import numpyro, blackjax_automala.numpyro\n"
    "law = numpyro.distributions.Normal()\n"
    "ba.sample(key, ba.from_numpyro(lambda: numpyro.sample('x', law)))",
    "pymc": "import pymc\n"
    "with pymc.Model(): pymc.Normal('x'); ba.sample(key, ba.from_pymc())",
    "stan": "ba.sample(key, ba.from_stan('parameters {real x;} model {x~normal(0,1);}'))",
}


def _install(session: nox.Session, extras: str, *groups: str) -> None:
    session.install(
        "-e", f".{extras}", *nox.project.dependency_groups(PROJECT, *groups)
    )


def _pytest(session: nox.Session) -> None:
    arguments = ["-m=not slow" if x == "fast" else x for x in session.posargs]
    session.run("pytest", "--numprocesses=auto", "--maxprocesses=4", *arguments)


@nox.session
def tests(session: nox.Session) -> None:
    """Run the tests. With `-- fast`, only those for everyday work."""
    _install(session, EXTRAS, "test")
    _pytest(session)


@nox.session(python="3.11", venv_backend="uv")
def lowest(session: nox.Session) -> None:
    """Run the tests with the lowest declared version of each dependency and extra."""
    project = PROJECT["project"]
    extras = [
        name for names in project["optional-dependencies"].values() for name in names
    ]
    pinned = [name.replace(">=", "==") for name in project["dependencies"] + extras]
    session.install("-e", ".", *pinned, *nox.project.dependency_groups(PROJECT, "test"))
    _pytest(session)


@nox.session
def readers(session: nox.Session) -> None:
    """Check the R package, run its tutorial, and read our CSV in R and CmdStan.

    It needs micromamba.
    """
    _install(session, "[stan]")
    prefix = f"--prefix={session.cache_dir.resolve() / 'r'}"
    if not (session.cache_dir / "r/lib/R/library/testthat").exists():
        options = "--yes", "--quiet", "--override-channels", "--channel=conda-forge"
        session.run(
            "micromamba", "create", prefix, *options, *_R_PACKAGES, external=True
        )
    root, scratch = Path.cwd(), Path(session.create_tmp()).resolve()
    for archive in scratch.glob("*.tar.gz"):
        archive.unlink()
    # Without repositories, the check downloads no index to look for cyclic dependencies.
    (profile := scratch / "profile.R").write_text("options(repos = character())\n")
    session.env["R_PROFILE_USER"] = str(profile)
    run = partial(session.run, "micromamba", "run", prefix, external=True)
    with session.chdir(scratch):
        run("R", "CMD", "build", root / "r")
        run("R", "CMD", "check", "--no-manual", *scratch.glob("*.tar.gz"))
    # The check has installed the package in its folder, and fails only on an error.
    checked = scratch / "automala.Rcheck"
    if "Status: OK" not in (checked / "00check.log").read_text():
        session.error("R CMD check has warnings or notes.")
    run("Rscript", "tests/readers.R", env={"R_LIBS": str(checked)})


@nox.session
def validate(session: nox.Session) -> None:
    """Run the validation suite. --walnuts installs that optional peer first."""
    has_libraries = _NEED_LIBRARIES & {x.rpartition("=")[2] for x in session.posargs}
    extras = (EXTRAS, "formulas") if has_libraries else ("[stan]",)
    _install(session, *extras, "validate", "peers")
    if "--walnuts" in session.posargs:
        session.install("walnutpie")
    arguments = [argument for argument in session.posargs if argument != "--walnuts"]
    session.run("python", "-m", "validation", *arguments)


@nox.session
def benchmark(session: nox.Session) -> None:
    """Measure speed and memory against peers. `gpu` needs NumPyro alone."""
    if session.posargs and set(session.posargs) <= {"gpu", "quick"}:
        _install(session, "[numpyro]")
    else:
        _install(session, EXTRAS, "formulas", "validate", "peers")
    if shutil.which("nvidia-smi") and {"gpu", "quick"} & set(session.posargs):
        session.install("jax[cuda12]")
    session.run("python", "-m", "benchmarks", *session.posargs)


@nox.session
def docs(session: nox.Session) -> None:
    """Build the site into build/docs, and execute the tutorials."""
    _install(session, EXTRAS, "docs")
    options = ["--fail-on-warning", "--fresh-env", *session.posargs]
    session.run("sphinx-build", *options, "docs", "build/docs")


@nox.session
def lint(session: nox.Session) -> None:
    """Run ruff on all code and mypy on the source."""
    _install(session, "", "validate", "lint")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("mypy")


@nox.session(reuse_venv=False, venv_backend="uv")
def package(session: nox.Session) -> None:
    """Install outside the checkout, alone and with each extra, and run the examples.

    Both the wheel and the git URL are tried. With `-- quick`, only Stan's extra is.
    """
    root, scratch = Path.cwd(), Path(session.create_tmp()).resolve()
    text = Path("README.md").read_text()
    readme = dict(re.findall(r"```(\w+)\n(.*?)```", text, re.S))
    command = re.findall(r"^automala .*", text, re.M)[0].split()
    (scratch / command[1]).write_text(readme["stan"])
    (scratch / command[3]).write_text(readme["json"])
    examples = {"": readme["python"], **({} if session.posargs else _EXTRA_EXAMPLES)}
    session.run(
        "uv", "build", "--quiet", "--wheel", f"--out-dir={scratch}", external=True
    )
    session.chdir(scratch)
    for source in (next(scratch.glob("*.whl")).as_uri(), f"git+{root.as_uri()}"):
        for extra, example in examples.items():
            session.install("--exact", f"blackjax-automala[{extra}] @ {source}")
            session.run("python", "-I", "-c", _PREAMBLE + example, log=False)
        session.install("--exact", f"blackjax-automala[stan] @ {source}")
        session.run(*command, "--overwrite")
