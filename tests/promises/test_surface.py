"""A program written against a release keeps working."""

import subprocess
import sys
from ast import literal_eval
from pathlib import Path

import securefair

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)
    return done.stdout.splitlines()


def became_optional(line, now):
    """Return whether the line differs only in that an argument is no longer needed."""
    name, _, needed = line.partition(" needs ")
    if not needed:
        return any(each.startswith(f"{line[:-1]} = ") for each in now)
    today = [each.partition(" needs ")[2] for each in now if each.startswith(f"{name} needs ")]
    return any(set(literal_eval(each)) <= set(literal_eval(needed)) for each in today)


def test_no_public_name_or_flag_is_lost_and_each_new_one_is_recorded():
    now, promised = (
        set(python(HERE / "surface.py")),
        (HERE / "surface.txt").read_text().splitlines(),
    )
    lost = [line for line in promised if line not in now and not became_optional(line, now)]
    assert lost == [], "this breaks users' programs"
    assert now - set(promised) == set(), "add these lines to surface.txt"


def test_every_public_name_has_a_docstring_for_the_generated_reference():
    packages = (securefair, securefair.core)
    public = [getattr(package, name) for package in packages for name in package.__all__]
    # A dataclass without a docstring is given its signature as one.
    assert [x for x in public if not x.__doc__ or x.__doc__.startswith(f"{x.__name__}(")] == []


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from securefair._cli import main; main(['--help'], standalone_mode=False);"
        "print(sorted({'numpy', 'pandas', 'tenseal', 'cryptography'} & set(sys.modules)))"
    )
    assert python("-c", code)[-1] == "[]"


def test_one_module_handles_the_ckks_secret_key():
    marks = ("seal.KeyGenerator", "seal.Decryptor", "load(seal.SecretKey", "encrypt_symmetric")
    users = [p for p in ROOT.glob("securefair/**/*.py") if any(m in p.read_text() for m in marks)]
    assert users == [ROOT / "securefair/core/_ckks/secret.py"]
