"""The report in a real browser: on a phone's width, on a desk, and on paper."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
pytestmark = pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")

# The report allows no script, so a page around it does the measuring.
HARNESS = """<!DOCTYPE html><meta charset="utf-8">{frames}<script>
onload = () => {{
  const found = [...document.querySelectorAll("iframe")].map(frame => {{
    const page = frame.contentDocument, images = [...page.images];
    return {{
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      images: images.length,
      broken: images.filter(image => !image.naturalWidth).length,
      narrowest: Math.min(...images.map(image => image.width)),
      styled: frame.contentWindow.getComputedStyle(page.querySelector(".facts")).display,
      scripts: page.scripts.length,
      fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
      heading: page.querySelector("h1").textContent,
    }};
  }});
  document.body.textContent = JSON.stringify(found);
}};
</script>"""


def browse(path, folder, *flags):
    command = [BROWSER, "--headless", "--disable-gpu", "--disable-background-networking", *flags]
    command += [f"--user-data-dir={folder / 'profile'}", "--host-resolver-rules=MAP * ~NOTFOUND"]
    if os.geteuid() == 0:  # Chromium's sandbox refuses to start as root
        command.append("--no-sandbox")
    done = subprocess.run([*command, path.as_uri()], capture_output=True, check=True, timeout=180)
    return done.stdout.decode()


def test_the_page_fits_a_phone_and_a_desk_offline(report, tmp_path):
    content = html.escape(report.read_text("utf-8"))
    frames = "".join(f'<iframe width="{w}" srcdoc="{content}"></iframe>' for w in (360, 1200))
    (harness := tmp_path / "harness.html").write_text(HARNESS.format(frames=frames), "utf-8")
    body = re.search("<body>(.*)</body>", browse(harness, tmp_path, "--dump-dom"), re.DOTALL)[1]
    phone, desk = json.loads(html.unescape(body))
    for seen in (phone, desk):
        assert seen["images"] >= 7
        assert seen["narrowest"] > 300
        assert [seen[name] for name in ("overflow", "broken", "scripts", "fetched")] == [0] * 4
        assert (seen["styled"], seen["heading"]) == ("grid", "Motor </title><i>")


def test_the_page_prints(report, tmp_path):
    browse(report, tmp_path, f"--print-to-pdf={tmp_path / 'report.pdf'}")
    pages = re.findall(rb"/Type\s*/Page\b", (tmp_path / "report.pdf").read_bytes())
    assert 4 <= len(pages) <= 12
