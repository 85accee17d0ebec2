"""The pages in Chromium, which opens only files that the tests wrote."""

import os
import re
import shutil
import threading
from unittest import mock

import pytest
from selenium import webdriver
from selenium.common import WebDriverException
from selenium.webdriver.support.wait import WebDriverWait

import postselect as ps
from postselect.cli import main

pytestmark = pytest.mark.skipif(not shutil.which("chromedriver"), reason="Chromium's chromedriver is not installed")


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    quiet = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    # Chromium's sandbox refuses to start for the root user of a container.
    as_root = ["--no-sandbox"] * (getattr(os, "geteuid", lambda: 1)() == 0)
    for argument in ("--headless", "--disable-gpu", "--disable-dev-shm-usage", *quiet, *as_root):
        options.add_argument(argument)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def wait_for(browser, pattern):
    def found(driver):
        return re.search(pattern, driver.execute_script("return document.body.innerText"))

    return WebDriverWait(browser, 60, 0.1, [WebDriverException]).until(found)


@pytest.mark.long
def test_the_live_page_changes_during_a_run_and_stops_at_its_end(browser, tmp_path):
    page, allowed, capture = tmp_path / "page.html", threading.Semaphore(0), ps.IdealDigitizer.capture
    line = [*["run", "oscillator", "--shots", "9000", "--seed", "1", "--report"], str(page)]

    def slowly(digitizer, angles):
        assert allowed.acquire(timeout=120)
        threading.Event().wait(0.6)
        return capture(digitizer, angles)

    with (
        mock.patch.object(ps.IdealDigitizer, "capture", slowly),
        mock.patch.object(ps.IdealDigitizer, "batch_size", return_value=3000),
    ):
        (runner := threading.Thread(target=main, args=[line])).start()
        try:
            allowed.release()
            WebDriverWait(browser, 60).until(lambda _: page.exists())
            browser.get(page.as_uri())
            first = wait_for(browser, r"conditional variance\s+(\S+ ± \S+)[\s\S]*3,000 of 9,000")[1]
            allowed.release()
            assert (
                wait_for(browser, r"conditional variance\s+(\S+ ± \S+)[\s\S]*6,000 of 9,000[\s\S]*time left")[1]
                != first
            )
        finally:
            allowed.release(3)
            runner.join()
    wait_for(browser, "The variance of x within a trajectory")
    browser.execute_script("window.marker = 1")
    threading.Event().wait(3)
    assert browser.execute_script("return window.marker") == 1


@pytest.fixture(scope="module")
def pages(tmp_path_factory, small_run):
    folder = tmp_path_factory.mktemp("pages")
    with ps.live(folder / "live.html"), ps.open_station("circuit-qed", seed=1) as station:
        ps.analyze(ps.acquire(station, shots=600, measure="all")).report(folder / "station.html")
    trace = ps.make_run(small_run.record.values[:, 0], dt=1e-6).assign_attrs(sample="long_" * 60)
    ps.analyze(trace).report(folder / "trace.html")
    return sorted(folder.glob("*.html"))


@pytest.mark.parametrize("width", [1366, 375])
def test_pages_fit_the_screen_and_show_their_plots(browser, pages, width):
    browser.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride", {"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    )
    for page in pages:
        browser.get(page.as_uri())
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width, page.name
        sizes = browser.execute_script(
            "return [...document.querySelectorAll('img, svg')].map(e => [e.naturalWidth ?? 1, "
            "e.getBoundingClientRect().width])"
        )
        assert sizes
        assert all(loaded and 300 < shown <= width for loaded, shown in sizes)
        assert (
            browser.execute_script("return document.querySelector('.passed, .failed').getBoundingClientRect().bottom")
            < 700
        )
