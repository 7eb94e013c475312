"""What the operator of a TTP decides, and settings.json, which keeps it from run to run."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import msgspec

from securefair._base.errors import InputError, setting, warn
from securefair._base.files import Format
from securefair._base.parallel import Scheduler
from securefair._parties.home import HomeFolder
from securefair._parties.transport.answering import Count, Positive, Resources

SERVICE_TIMEOUT_HOURS = 24
FOLDER_TIMEOUT_HOURS = 14 * 24
# The limits that a flag can tighten for good, and which of two values is the tighter.
_TIGHTER = {"budget": min, "min_cohort": max, "quota": min}


class OperatorSettings(Resources, frozen=True, omit_defaults=True):
    """The limits on what is released, the limits on resources, and where the arithmetic runs."""

    budget: Annotated[int, msgspec.Meta(ge=0)] = 5_000_000  # numbers from one set, and no ε
    min_cohort: Count = 100
    allow_networks: bool = False
    job_timeout: Positive | None = None  # hours; the default depends on the route
    jobs: Count | None = None  # processes for each step
    scheduler: str | None = None  # the address of a Dask scheduler
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    @property
    def cluster(self) -> Scheduler | None:
        files = self.tls_ca_file, self.tls_cert, self.tls_key
        return None if self.scheduler is None else Scheduler(self.scheduler, *files)

    def changed(self, given: Mapping[str, Any]) -> Self:
        files = {name: path for name, path in given.items() if name.startswith("tls_")}
        for name, path in files.items():
            if not Path(path).is_file():
                raise InputError(f"{setting(name)} is {path}, which is not a file.")
        new = super().changed({**given, **{n: os.path.realpath(p) for n, p in files.items()}})
        if new.cluster:
            new.cluster.warn_if_plain()
        elif new.tls_ca_file or new.tls_cert or new.tls_key:
            raise InputError(f"The TLS files are for a Dask cluster. Add {setting('scheduler')}.")
        return new


_SETTINGS = Format(OperatorSettings, "settings")


def stored_settings(home: HomeFolder) -> OperatorSettings:
    """Return the settings in a home, or the defaults if it has none."""
    if not (path := home.path / "settings.json").exists():
        return OperatorSettings()
    found, names = _SETTINGS.read(path), json.loads(path.read_bytes()).keys()
    if unknown := sorted(names - {"format", "version", *found.__struct_fields__}):
        raise InputError(f"{path} has no setting called {unknown[0]!r}. Correct or remove it.")
    return found


def store_settings(home: HomeFolder, settings: OperatorSettings) -> None:
    _SETTINGS.write(home.path / "settings.json", settings)


def settings_for_run(home: HomeFolder, flags: Mapping[str, Any]) -> OperatorSettings:
    """Return a run's settings. A flag that tightens a limit is stored, in case it is forgotten."""
    stored = stored_settings(home)
    settings = stored.changed(flags)
    now = msgspec.structs.asdict(stored) | {"quota": stored.quota_bytes / 2**20}
    tighter = {
        name: flags[name]
        for name, pick in _TIGHTER.items()
        if name in flags and pick(flags[name], now[name]) != now[name]
    }
    if tighter:
        store_settings(home, stored.changed(tighter))
        kept = " and ".join(setting(name, value) for name, value in tighter.items())
        warn(f"The home keeps {kept} for later runs. `securefair ttp configure` can change that.")
    return settings
