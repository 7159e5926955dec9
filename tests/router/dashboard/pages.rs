use std::path::Path;

use perf::rig::Router;

use super::browser::{Browser, ENTER};
use super::{ADDRESS, LISTEN};
use crate::harness::{FAIRWAY, stop};
use crate::subscribers::Isp;
use crate::survival::star::{Star, WAN, config};
use crate::watch::eventually;
use crate::watch::metrics::get;

const MARKUP: &str = "<img src=x onerror=document.title=1><b>Ltd</b>";

fn walk_through_every_page(browser: &Browser) {
    browser.click("Overview");
    browser.wait_for("main", "Port wan");
    for (link, title, text) in [
        (MARKUP, MARKUP, "198.18.0.1:"),
        ("Mast", "Mast", MARKUP),
        ("Sites", "Sites", "Town"),
        ("Town", "Town", "Sites below"),
        ("Unknown", "Unknown addresses", "They pass"),
        ("Warnings", "Warnings", "\"<b>\" is not a rate"),
    ] {
        browser.click(link);
        browser.wait_for("h1", title);
        browser.wait_for("main", text);
        assert_eq!(
            browser.evaluate("document.querySelector('main img, h1 b, td b')"),
            serde_json::Value::Null
        );
        let is_too_wide = "document.documentElement.scrollWidth > innerWidth";
        assert_eq!(browser.evaluate(is_too_wide), false, "{title}");
    }
}

fn search_by_keyboard(browser: &Browser) {
    for (query, title) in [
        ("café", "Harbour Café"),
        ("198.18.2.1", MARKUP),
        ("a/1#?", "Harbour Café"),
        ("mast", "Mast"),
    ] {
        browser.press(&format!("/{query}"));
        browser.wait_for("main", &format!("“{query}”"));
        browser.press(ENTER);
        browser.wait_for("h1", title);
    }
}

#[test]
fn every_page_is_live_and_outlasts_the_router() {
    let rows = format!(
        "home,{MARKUP},Mast,198.18.2.1,,0.5,5\na/1#?,Harbour Café,Town,198.19.0.1,,20,5\nbad,,,,,<b>,5\n"
    );
    let isp = Isp::new(&rows);
    let star = isp.star(LISTEN, 1);
    let (stream, Star { router, middle, hosts: _hosts }) = (star.stream(WAN), star);
    let visit = || {
        let browser = Browser::start();
        stream.during(4, || {
            browser.open(&format!("http://{ADDRESS}/"));
            walk_through_every_page(&browser);
            browser.resize(360);
            walk_through_every_page(&browser);
            browser.resize(1280);
            search_by_keyboard(&browser);
            browser.click(MARKUP);
            browser.wait_for(".verdict", "at its plan's download limit");
            assert!(!get(&middle, ADDRESS, "/").unwrap().contains("<b>"));
        });
        browser.wait_for(".verdict", "It is idle");
        let colour = || browser.evaluate("getComputedStyle(document.body).color");
        let light = colour();
        browser.click("◐");
        assert_ne!(colour(), light);
        assert_eq!(browser.complaints(), [""; 0]);

        stop(router);
        browser.wait_for("#outage", "not answering");
        isp.write_rows("other,,,198.19.0.1,,5,5\n");
        let router = Router::start(Path::new(FAIRWAY), &middle, &isp.star_config(LISTEN, 1))?;
        browser.wait_for("h1", "Not found");
        assert_eq!(browser.text("#outage"), "");
        // Chromium itself logs each request that failed.
        assert!(browser.complaints().iter().all(|it| it.contains("net::ERR_")));
        Ok(stop(router))
    };
    middle.enter(visit).unwrap();
}

#[test]
fn every_page_says_so_while_the_router_only_observes() {
    let isp = Isp::new("home,Home,Mast,198.18.2.1,,0.5,5\n");
    let config = isp.star_config(LISTEN, 1);
    let observing = config.replace("buffers =", "observe = true, buffers =");
    let star = Star::of(Path::new(FAIRWAY), &observing);
    assert!(get(&star.middle, ADDRESS, "/").unwrap().contains(r#"<p id="observing">"#));
    let stream = star.stream(WAN);
    let visit = || {
        let browser = Browser::start();
        stream.during(4, || {
            browser.open(&format!("http://{ADDRESS}/"));
            browser.wait_for("main", "Over its plan");
            browser.click("Home");
            browser.wait_for("main", "Shaping would hold it to its plan's 0.5");
            browser.wait_for(".verdict", "Nothing here holds it back");
            browser.wait_for("#observing", "Observing only");
        });
        star.write(&config);
        star.order("reload");
        browser.click("Overview");
        eventually("no banner", || browser.text("#observing").is_empty().then_some(()));
        Ok(browser.complaints())
    };
    assert_eq!(star.middle.enter(visit).unwrap(), [""; 0]);
    stop(star.router);
}

#[test]
fn the_overview_needs_no_subscribers() {
    let star = Star::of(Path::new(FAIRWAY), &format!("{LISTEN}\n{}", config("rate = '1Mbit'")));
    let visit = || {
        let browser = Browser::start();
        browser.open(&format!("http://{ADDRESS}/"));
        browser.wait_for("main", "Out by wan");
        assert!(!browser.text("nav").contains("Sites"));
        let still = browser.text(".tiles .tile:nth-child(3)");
        let has_changed = || (browser.text(".tiles .tile:nth-child(3)") != still).then_some(());
        star.stream(WAN).during(2, || eventually("traffic", has_changed));
        Ok(browser.complaints())
    };
    assert_eq!(star.middle.enter(visit).unwrap(), [""; 0]);
    stop(star.router);
}
