"""What the operator of a TTP decides, and settings.json, which keeps it from run to run."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import msgspec

from securefair._base.errors import InputError, setting, warn
from securefair._base.files import decode_document, encode_document, read_bytes, write_bytes
from securefair._base.parallel import Scheduler
from securefair._parties.home import HomeFolder

FILE = "settings.json"
VERSION = 1
MAX_OPEN_JOBS = 32  # for each insurer
SERVICE_TIMEOUT_HOURS = 24
FOLDER_TIMEOUT_HOURS = 14 * 24

_Count = Annotated[int, msgspec.Meta(ge=1)]
_Positive = Annotated[float, msgspec.Meta(gt=0, le=1e9)]
# The limits that a flag can tighten for good, and which of two values is the tighter.
_TIGHTER = {"budget": min, "min_cohort": max, "quota": min}


class OperatorSettings(msgspec.Struct, frozen=True, omit_defaults=True):
    """The limits on what is released, the limits on resources, and where the arithmetic runs."""

    budget: Annotated[int, msgspec.Meta(ge=0)] = 5_000_000  # numbers from one label set
    min_cohort: _Count = 100
    allow_networks: bool = False
    max_message: _Positive = 16_384  # MiB
    quota: _Positive | None = None  # MiB on disk for each insurer; by default four messages
    job_timeout: _Positive | None = None  # hours; the default depends on the route
    max_running: _Count = 2
    jobs: _Count | None = None  # processes for each step
    scheduler: str | None = None  # the address of a Dask scheduler
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    @property
    def max_message_bytes(self) -> int:
        """The largest request."""
        return int(self.max_message * 2**20)

    @property
    def quota_bytes(self) -> int:
        """The disk space for one insurer's unfinished jobs."""
        return int((self.quota or 4 * self.max_message) * 2**20)

    @property
    def scheduler_tls(self) -> tuple[str | None, str | None, str | None]:
        """The cluster's authority, and this TTP's certificate and key."""
        return self.tls_ca_file, self.tls_cert, self.tls_key

    def warn_if_plain(self) -> None:
        """Warn of a cluster that is reached without TLS."""
        if self.scheduler is not None:
            Scheduler(self.scheduler, *self.scheduler_tls).warn_if_plain()


def stored_settings(home: HomeFolder) -> OperatorSettings:
    """Return the settings in a home, or the defaults if it has none."""
    path = home.path / FILE
    if not path.exists():
        return OperatorSettings()
    data = read_bytes(path)
    found = decode_document(data, OperatorSettings, kind="settings", version=VERSION, source=path)
    names = msgspec.json.decode(data.removeprefix(b"\xef\xbb\xbf")).keys()
    if unknown := sorted(names - {"format", "version", *found.__struct_fields__}):
        raise InputError(f"{path} has no setting called {unknown[0]!r}. Correct or remove it.")
    return found


def store_settings(home: HomeFolder, settings: OperatorSettings) -> None:
    """Keep settings for every later run."""
    document = encode_document(settings, kind="settings", version=VERSION)
    write_bytes(home.path / FILE, document, private=True)


def with_flags(settings: OperatorSettings, flags: Mapping[str, Any]) -> OperatorSettings:
    """Return the settings, changed by the flags that were given."""
    fields = msgspec.structs.asdict(settings)
    for name, value in flags.items():
        if name not in fields:
            raise InputError(f"The TTP has no setting {name!r}. Choose from {', '.join(fields)}.")
        if name.startswith("tls_"):
            if not Path(value).is_file():
                raise InputError(f"{setting(name)} is {value}, which is not a file.")
            value = os.path.realpath(value)
        fields[name] = value.tolist() if hasattr(value, "tolist") else value
    try:
        changed = msgspec.convert(fields, OperatorSettings)
    except msgspec.ValidationError as error:
        raise InputError(f"A setting of the TTP is wrong: {error}. Correct it.") from error
    if any(changed.scheduler_tls) and changed.scheduler is None:
        raise InputError(f"The TLS files are for a Dask cluster. Add {setting('scheduler')}.")
    return changed


def settings_for_run(home: HomeFolder, flags: Mapping[str, Any]) -> OperatorSettings:
    """Return a run's settings. A flag that tightens a limit is stored, in case it is forgotten."""
    stored = stored_settings(home)
    settings = with_flags(stored, flags)
    settings.warn_if_plain()
    now = msgspec.structs.asdict(stored) | {"quota": stored.quota_bytes / 2**20}
    tighter = {
        name: flags[name]
        for name, pick in _TIGHTER.items()
        if name in flags and pick(flags[name], now[name]) != now[name]
    }
    if tighter:
        store_settings(home, with_flags(stored, tighter))
        kept = " and ".join(setting(name, value) for name, value in tighter.items())
        warn(f"The home keeps {kept} for later runs. `securefair ttp configure` can change that.")
    return settings
