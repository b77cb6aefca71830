"""Headless Chromium, which opens files and nothing else."""

import json
import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--hide-scrollbars",
]


class Browser:
    def __init__(self, folder):
        chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
        if not (chromium and driver):
            pytest.skip("chromium and chromedriver are not installed")
        options = webdriver.ChromeOptions()
        options.binary_location = chromium
        root = hasattr(os, "geteuid") and os.geteuid() == 0
        for flag in [*FLAGS, f"--user-data-dir={folder / 'profile'}", *["--no-sandbox"] * root]:
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        # With the driver's path given, Selenium looks for none and downloads none.
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(driver))
        self.downloads = folder
        self.command("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(folder))

    def command(self, name, **parameters):
        return self.driver.execute_cdp_cmd(name, parameters)

    def open(self, path, width=1280, height=1000):
        self.address = path.as_uri()
        self.command(
            "Emulation.setDeviceMetricsOverride",
            width=width,
            height=height,
            deviceScaleFactor=1,
            mobile=width < 600,
        )
        self.command("Emulation.setTouchEmulationEnabled", enabled=width < 600)
        self.driver.get("about:blank")
        self.driver.get_log("browser"), self.driver.get_log("performance")
        self.driver.get(self.address)
        return self

    def run(self, script, *arguments):
        return self.driver.execute_script(script, *arguments)

    def one(self, selector):
        return self.driver.find_element("css selector", selector)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.innerText)"
        return [" ".join(text.split()) for text in self.run(script, selector)]

    def text(self, selector):
        return self.texts(selector)[0]

    def middle(self, selector):
        """Scroll to an element, and return where it is on the screen."""
        return self.driver.execute_async_script(
            """const [selector, done] = arguments, node = document.querySelector(selector);
            node.scrollIntoView({block: "center"});
            requestAnimationFrame(() => {
              const box = node.getBoundingClientRect();
              done({x: box.x + box.width / 2, y: box.y + box.height / 2});
            });""",
            selector,
        )

    def hover(self, selector):
        self.command("Input.dispatchMouseEvent", type="mouseMoved", **self.middle(selector))

    def click(self, selector):
        at = self.middle(selector)
        for kind in ("mousePressed", "mouseReleased"):
            self.command("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **at)

    def touch(self, *moments):
        """Put fingers down, move them through these lists of points, and lift them."""
        for number, points in enumerate(moments):
            kind = "touchMove" if number else "touchStart"
            self.command("Input.dispatchTouchEvent", type=kind, touchPoints=points)
        self.command("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])

    def until(self, condition):
        return WebDriverWait(self.driver, 30, 0.05).until(lambda _: condition())

    def complaints(self):
        """Everything in the console, and every request but that for the page itself."""
        events = [json.loads(e["message"])["message"] for e in self.driver.get_log("performance")]
        asked = [
            event["params"]["request"]["url"]
            for event in events
            if event["method"] == "Network.requestWillBeSent"
        ]
        requests = [url for url in asked if url != self.address and not url.startswith("data:")]
        return requests + [entry["message"] for entry in self.driver.get_log("browser")]
