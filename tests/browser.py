"""Pages in headless Chromium."""

import json
import os
import shutil

import numpy as np
import pytest
from selenium import webdriver

_FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
_LABELS = """return [...document.querySelectorAll('svg')].map(svg => [svg, ...svg.querySelectorAll('text')].map(e => {
    const box = e.getBoundingClientRect(); return [e.textContent, box.left, box.top, box.right, box.bottom]}))"""


@pytest.fixture(scope="session")
def browser():
    chromium, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for flag in (*_FLAGS.split(), "disable-sync", "window-size=1100,900", *["no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


def text_of_sound_page(browser, path):
    """Checks that it logs nothing, asks for nothing, and has no label that overlaps, is tiny or is cut off."""
    browser.get("about:blank")
    browser.get_log("performance")
    browser.get(path.as_uri())
    assert browser.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = {event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"}
    assert {url for url in asked if not url.startswith(("data:", "chrome"))} == {path.as_uri()}
    assert browser.execute_script("return document.querySelectorAll('script, img').length") == 0
    for (_, *frame), *labels in browser.execute_script(_LABELS):
        boxes = np.array([label[1:] for label in labels])
        low, high = boxes[:, :2] + 1, boxes[:, 2:] - 1
        overlap = np.triu(((low[:, None] < high) & (high[:, None] > low)).all(axis=2), 1)
        assert [(labels[a][0], labels[b][0]) for a, b in np.argwhere(overlap)] == []
        outside = ((low < frame[:2]) | (high > frame[2:])).any(axis=1) | ((high - low).max(axis=1) < 6)
        assert [labels[k][0] for k in np.flatnonzero(outside)] == []
    return browser.execute_script("return document.body.innerText")
