"""The live page in Chromium, with real processes behind it."""

import json
import shutil
import signal
import time

import pytest
from cluster import Started, until
from releases import release
from watched import LocalLoop, Watch, browser

import hopsight

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore::UserWarning")]

MARKUP = '<img src=x onerror="document.title=1"> <b>x</b>'


@pytest.fixture(scope="module")
def chromium():
    with browser() as launched:
        yield launched


@pytest.fixture
def page(chromium):
    """It may ask no other server for anything, and no script of it may fail."""
    page = chromium.new_page(viewport={"width": 1280, "height": 900})
    faults = []
    page.on("pageerror", faults.append)
    page.on(
        "request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url)
    )
    yield page
    page.close()
    assert faults == []


def await_text(page, selector, text):
    until(lambda: text in page.text_content(selector), 40, f"'{text}' in {selector}")


def test_a_node_that_is_killed_is_shown_down_and_then_up_again(tmp_path, page):
    with LocalLoop(tmp_path, {"collector.rotate_steps": 20}) as loop, Watch(loop.out) as watch:
        page.goto(watch.url)
        await_text(page, "#problems", "does not exist")
        loop.start_all()
        await_text(page, "#headline", "All is well")
        page.click("#agents [data-agent=a2] button")
        page.select_option("#steps", "100")
        page.wait_for_selector(".plot .points path")

        loop.kill("a1")
        killed = time.monotonic()
        page.wait_for_selector("#network .down[data-agent=a1]")
        assert time.monotonic() - killed < 5
        assert (
            watch.metrics()["hopsight_agent_up", "a1"] == 0 and watch.metrics()["hopsight_safe_input",] == 1
        )
        assert "a1 is down" in page.text_content("#problems") and "safe" in page.text_content("#loop")
        code, status = loop.status()
        assert (code, status["agents"]["a1"]["state"], status["loop"]) == (1, "down", "safe")

        loop.start("a1")
        await_text(page, "#headline", "All is well")
        assert watch.metrics()["hopsight_agent_up", "a1"] == 1 and page.locator("#network .up").count() == 3
        until(lambda: loop.status()[0] == 0)
        assert (page.input_value("#agent"), page.input_value("#steps")) == ("a2", "100")
        times = page.locator("#events time").all_text_contents()
        assert (
            len(times) > 5
            and all(times)
            and "rejoined" in "".join(page.locator("#events li").all_text_contents()[:8])
        )

        loop.kill("collect")
        await_text(page, "#problems", "collector has stopped writing")
        assert page.is_visible("#connection") and "old" in page.text_content("#connection")
        watch.process.send_signal(signal.SIGINT)
        assert watch.finish() == 130
        await_text(page, "#headline", "No connection")


def test_names_stay_text_and_choices_last_on_a_phone_with_200_agents(tmp_path, page):
    agents = {f"n{number}": {} for number in range(200)} | {"n0": {"measures": [MARKUP], "R": 1}}
    plant = {"A": 0.5, "Q": 1, "states": [MARKUP]}
    run = hopsight.simulate(hopsight.Scenario(plant, agents, {"topology": "star"}, run={"steps": 5}), "run")
    with (run.folder / "events.jsonl").open("a") as file:
        file.write(json.dumps({"process": MARKUP, "step": 3, "level": "warning", "text": MARKUP}) + "\n")
    page.set_viewport_size({"width": 360, "height": 640})
    with Watch("run") as watch:
        page.goto(watch.url)
        page.wait_for_selector(".plot svg")
        assert page.locator("#network .node").count() == page.locator("#agents tr").count() == 200
        assert MARKUP in page.text_content("figcaption") and MARKUP in page.text_content("#events")
        assert page.locator("img, b").count() == 0
        assert page.evaluate("() => document.documentElement.scrollWidth") <= 360
        page.select_option("#agent", "n150")
        page.reload()
        page.wait_for_selector("#network .chosen[data-agent=n150]")
        shutil.rmtree("run")
        await_text(page, "#problems", "does not exist")


def test_it_follows_hopsight_run_with_a_map_and_keeps_a_zoom(tmp_path, page):
    anchors = {"a": [0, 0], "b": [10, 0], "c": [0, 10]}
    scenario = {
        "plant": {"A": [[1, 0], [0, 1]], "Q": 1e-4, "states": ["x", "y"], "x0": [4, 4], "period": 0.05},
        "agents": {
            name: {"range": {"states": ["x", "y"], "anchor": at}, "R": 0.01} for name, at in anchors.items()
        },
        "observer": {"x0": [4, 4], "P0": 1},
        "network": {"topology": "ring"},
        "run": {"clock": "realtime", "steps": 3_000},
    }
    (tmp_path / "track.yaml").write_text(json.dumps(scenario))
    with Started("run", "track.yaml") as run, Watch("runs") as watch:
        page.goto(watch.url)
        page.wait_for_selector("#map .textpoint")
        assert page.locator("#map .textpoint").all_text_contents() == list(anchors)
        box = page.locator(".plot").first.bounding_box()
        page.mouse.move(box["x"] + 100, box["y"] + 30)
        page.mouse.down()
        page.mouse.move(box["x"] + 200, box["y"] + 120, steps=3)
        page.mouse.up()
        shown_range = "() => document.querySelector('.plot').layout.xaxis.range"
        zoomed, step = page.evaluate(shown_range), int(page.text_content("#step"))
        until(lambda: int(page.text_content("#step")) > step + 20)
        assert page.evaluate(shown_range) == zoomed and zoomed[0] > 0
        run.process.send_signal(signal.SIGINT)
        await_text(page, "#run", "interrupted")


def test_a_running_deployment_of_the_last_release_can_be_watched(tmp_path):
    old = ["env", f"PYTHONPATH={release(2)}"]
    with LocalLoop(tmp_path, prefix=old) as loop, Watch(loop.out) as watch:
        loop.start_all()
        until(lambda: (status := watch.status())["ok"] and status["loop"] == "steering")
        loop.kill("a1")
        until(lambda: watch.status()["agents"]["a1"]["state"] == "down", 10)
        status = watch.status()
        assert status["loop"] == "safe" and status["links"] == [{"from": "a1", "to": "a2", "state": "silent"}]
        assert abs(json.loads(watch.get("view.json"))["events"][0]["time"] - time.time()) < 10
