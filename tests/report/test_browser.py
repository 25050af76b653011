"""The report as Chromium lays it out, on a desktop and on a phone."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from polyopf.report import write_report

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--allow-file-access-from-files",
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]
# Frames, because a headless window cannot be as narrow as a phone.
PROBE = """<!DOCTYPE html>
<iframe src="report.html" width="1280" height="800"></iframe>
<iframe src="report.html" width="360" height="800"></iframe>
<pre></pre>
<script>
onload = () => document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(frame => {
    const page = frame.contentDocument, all = selector => [...page.querySelectorAll(selector)];
    const box = element => element.getBoundingClientRect();
    all("details").forEach(details => details.open = true);
    return {
      title: page.title,
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      verdictEnd: box(page.querySelector("h1")).bottom,
      chartColumns: new Set(all(".charts figure").map(figure => box(figure).left)).size,
      drawings: all("[role=img] svg").map(svg => Math.min(box(svg).width, box(svg).height)),
      lettering: Math.min(...all(".charts text").map(
        text => parseFloat(text.style.fontSize) * Math.hypot(
          text.getScreenCTM().a, text.getScreenCTM().b))),
      fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
    };
  }));
</script>
"""


def test_the_page_fits_wide_and_narrow_screens(hostile, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not installed")
    write_report(hostile, tmp_path / "report.html")
    (probe := tmp_path / "probe.html").write_text(PROBE)
    command = [
        browser,
        *FLAGS,
        f"--user-data-dir={tmp_path / 'user'}",
        "--dump-dom",
        probe.as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    wide, narrow = json.loads(html.unescape(re.search("<pre>(.+)</pre>", dom)[1]))

    assert (wide["chartColumns"], narrow["chartColumns"]) == (2, 1)
    for page in (wide, narrow):
        assert page["title"].startswith(hostile.network.name)
        assert page["overflow"] == page["fetched"] == 0
        assert page["verdictEnd"] < 400
        assert len(page["drawings"]) == 6
        assert min(page["drawings"]) > 150
        assert page["lettering"] >= 9
