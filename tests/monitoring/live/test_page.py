"""The status page, in Chromium."""

import json
import os
import shutil
import subprocess
import time

import numpy as np
import pytest

from ftcopt.monitoring.live.page import render
from ftcopt.report.data.staging import replace_files
from tests.monitoring.live.rig import Fed, lag

HOSTILE = '</title><img src=x onerror="window.hit=1"><script>window.hit=1</script>&amp;'


class Browser:
    """One tab, driven through the DevTools protocol over a pair of pipes."""

    def __init__(self, program, profile):
        (its_input, self.input), (output, its_output) = os.pipe(), os.pipe()
        flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]
        flags += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        flags += ["--no-sandbox"] * (os.geteuid() == 0)
        flags += [f"--user-data-dir={profile}", "--remote-debugging-pipe", "about:blank"]
        # Chromium expects the pipes as descriptors 3 and 4.
        self.process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program, *flags],
            stdin=its_input,
            stdout=its_output,
        )
        os.close(its_input), os.close(its_output)
        self.output, self.buffer, self.count, self.tab = output, b"", 0, {}
        target = self.ask("Target.createTarget", url="about:blank")["targetId"]
        self.tab = self.ask("Target.attachToTarget", targetId=target, flatten=True)

    def ask(self, method, **params):
        self.count += 1
        request = {"id": self.count, "method": method, "params": params, **self.tab}
        os.write(self.input, json.dumps(request).encode() + b"\0")
        while True:
            while b"\0" not in self.buffer:
                assert (more := os.read(self.output, 65536)), "the browser has ended"
                self.buffer += more
            message, self.buffer = self.buffer.split(b"\0", 1)
            if (answer := json.loads(message)).get("id") == self.count:
                return answer.get("result", {})

    def text_with(self, words):
        """What can be seen on the page, once that includes ``words``."""
        seen = "document.readyState == 'complete' && !window.hit && document.body.innerText"
        for _ in range(1200):
            text = self.ask("Runtime.evaluate", expression=seen).get("result", {}).get("value")
            if words in (text or ""):
                return text
            time.sleep(0.1)
        pytest.fail(f"{words!r} never showed in {text!r}")

    def close(self):
        os.close(self.input), os.close(self.output)
        self.process.terminate()
        self.process.wait()


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if program is None:
        (pytest.fail if os.environ.get("FTCOPT_REQUIRE_PROGRAMS") else pytest.skip)("no Chromium")
    opened = Browser(program, tmp_path_factory.mktemp("profile"))
    yield opened
    opened.close()


def test_it_refreshes_itself_keeps_text_as_text_and_shows_when_it_is_stale(browser, tmp_path):
    study = lag(
        name=HOSTILE,
        states={"x": {"min": -3, "max": 3, "scale": 1, "unit": "<b>m</b>"}},
        observers={"<i>eye</i>": {"kind": "kalman"}},
        monitor={"nodes": {"x": f"s={HOSTILE}", "u": "i=5"}},
    )
    fed = Fed(study, tmp_path)

    def publish(**changes):
        status = fed.status() | {"stale_after": 3600} | changes
        replace_files(tmp_path, {"status.html": render(fed.session, status)})

    fed.rest(0.1 * np.arange(20))
    publish()
    page = (tmp_path / "status.html").as_uri()
    browser.ask("Page.navigate", url=page)
    text = browser.text_with("No alarm")
    assert text.count(HOSTILE) == 2 and "<i>eye</i>.x" in text and "x (<b>m</b>)" in text
    assert "stale" not in text.lower()
    assert (
        "more than 5 s" in text
        and f"{3 - fed.session.record.columns(1)['x.measured'][0]:.5g}" in text
    )

    # Nobody reloads the page from here on.
    fed.feed(2, x=2, u=1)
    publish()
    assert "STALE" not in browser.text_with("Alarm: <i>eye</i>")
    publish(written=time.time() - 7200)
    text = browser.text_with("STALE: the monitor has stopped")
    assert "2 hours" in text and "Alarm: " not in text

    # A viewer whose clock lags sees it too, and one without scripts is told that it cannot know.
    publish(written=time.time() + 9999, stale_after=1)
    browser.ask("Page.navigate", url=page)
    assert "STALE" in browser.text_with("seconds. Nothing below is current")
    browser.ask("Emulation.setScriptExecutionDisabled", value=True)
    browser.ask("Page.navigate", url=page)
    browser.text_with("This page may be stale")
