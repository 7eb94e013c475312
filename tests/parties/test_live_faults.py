"""An operator's mishaps, with the service as a process of its own."""

import shutil
import time
from pathlib import Path


def test_the_count_of_released_numbers_outlives_the_store(stocked):
    def released():
        return stocked.status()["label_sets"][0]["numbers_released"]

    shutil.copy("ttp/store.sqlite", "older.sqlite")
    service = stocked.serve()
    stocked.fit(service.url)
    counts = [released()]
    for mishap in ("lost", "older"):
        service.process.terminate()
        service.process.wait()
        Path("ttp/store.sqlite").unlink()
        if mishap == "older":
            shutil.copy("older.sqlite", "ttp/store.sqlite")
        service = stocked.serve()
        stocked.spend(service.url)  # an opening releases one share
        counts.append(released())
    assert counts == [counts[0], counts[0] + 1, counts[0] + 2] and counts[0] > 1
    stocked.audit("ttp", "--against", "insurer")


def test_a_running_service_takes_the_set_that_replaces_one_from_the_future(world, monkeypatch):
    service, now = world.serve(), time.time
    with monkeypatch.context() as ahead:
        ahead.setattr(time, "time", lambda: now() + 365 * 86400)
        world.randomize(out="ahead.sfm")
    assert "in the future" in world.cli("ttp", "import", "ahead.sfm", "--home", "ttp").err
    world.stock()
    assert (
        "a later label set" in world.cli("ttp", "import", "ahead.sfm", "--home", "ttp", code=1).err
    )
    world.fit(service.url)
    world.check_linear_prices()
