//! The status page, in Chromium. Its screenshots are left in `target/screenshots`.

use std::{env, fs};

use mesh_lab::{Browser, Lab, Node, Value, secs, wait_until, wait_within};

const PAGE: &str = "http://127.0.0.1:9469/";
const MARKUP: &str = "<img src=x onerror=alert(1)>\u{202E}";

fn open(node: &Node) -> Browser {
    let mut browser = node.browser();
    browser.screen(1280, 800, false);
    browser.open(PAGE);
    browser
}

/// Looks at it on a desktop's screen and a phone's, on which it stays.
fn photograph(browser: &mut Browser, name: &str) {
    for (screen, width, height, dark) in
        [("desktop", 1280, 800, false), ("phone-dark", 320, 640, true), ("phone", 390, 844, false)]
    {
        browser.screen(width, height, dark);
        let overflow = browser.eval("document.documentElement.scrollWidth");
        assert_eq!(overflow, width, "it scrolls sideways on the {screen}");
        browser.screenshot(&format!("{name}-{screen}"));
    }
    assert_eq!(browser.complaints(), [""; 0]);
}

#[test]
fn it_shows_the_mesh_by_name_and_follows_the_signal_and_a_break() {
    let lab = Lab::new();
    let names = ["Dach Süd", "mill", "school", "library", "Водонапорная башня", "harbour", "farm"];
    let nodes = lab.numbered_nodes(names.len());
    nodes.iter().zip(names).for_each(|(node, name)| node.configure("name", name));
    let [roof, mill, school, library, tower, harbour, farm] = &nodes[..] else { unreachable!() };
    let aimed = lab.link(roof, mill);
    let others =
        [lab.chain([mill, school, library, roof]), lab.chain([mill, tower, harbour, school])];
    let spur = lab.link(tower, farm);
    others.iter().flatten().chain([&aimed, &spur]).for_each(|link| _ = link.bitrate(54.0));
    others[0][2].loss(0.2);
    for gateway in [school, harbour] {
        lab.outside().uplink(gateway);
    }
    lab.start();
    roof.wait_reaches(&lab.outside().server);

    let mut browser = open(roof);
    browser.wait_for_text("h1", "Dach Süd");
    browser.wait_for_text("#size", "7\u{a0}nodes, 8\u{a0}links");
    browser.wait_for("#map text", |labels| {
        names.iter().all(|name| labels.contains(&name.to_string()))
    });
    browser.wait_for("#gateways li", |rows| {
        rows.len() == 2 && rows.iter().all(|it| it.contains("% share"))
    });
    browser.wait_for_text("#neighbors b", "library");
    browser.wait_for_text("#events", "gateway up harbour");
    browser.wait_for_text("#silent", "No link has a signal");
    for dbm in [-79, -76, -77, -71, -66, -62, -58, -61] {
        wait_until("the signal shows", || {
            aimed.report_signal(dbm.into());
            browser.texts("#signal") == [format!("−{}", -dbm)]
        });
    }
    assert_eq!(browser.texts("#verdict"), ["3 dB below best"]);
    browser.click("#map .node", "farm");
    browser.wait_for("#route b", |path| path == [names[0], "mill", names[4], "farm"]);
    photograph(&mut browser, "roofs");

    browser.click("#map .node", "library");
    browser.wait_for("#route b", |path| path.last().is_some_and(|last| last == "library"));
    mill.ctl(&format!("set name '{MARKUP}'"));
    let shown = MARKUP.replace('\u{202E}', "\\u{202e}");
    browser.wait_for_text("#neighbors", &shown);
    browser.wait_for_text("#map", &shown);
    aimed.carrier(false);
    for selector in ["#problems", "#events"] {
        browser.wait_for_text(selector, &shown);
    }
    assert_eq!(browser.eval("document.images.length"), 0);
    browser.wait_for_text("#health", "problem");
    photograph(&mut browser, "trouble");
    assert_eq!(browser.requests().find(|url| !url.starts_with(PAGE) && *url != "data:,"), None);

    roof.stop();
    browser.wait_for_text("#health", "No answer");
    roof.start();
    browser.wait_for_text("#health", "problem");
}

#[test]
#[ignore = "slow: it starts a daemon for each node of a town"]
fn it_maps_a_whole_town() {
    let shipped = mesh_lab::workspace().join("scenarios/dense-29.json");
    let towns = env::var_os("MESH_TOWNS").unwrap_or(shipped.into());
    for file in env::split_paths(&towns) {
        let graph: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
        let lab = Lab::new();
        let (_, clients) = lab.lay_out(&graph);
        let nodes = lab.all_nodes();
        nodes.iter().for_each(|node| node.configure("name", format!("roof-{}", node.name)));
        lab.launch();
        // A link that delivers next to nothing may never come up.
        let most = |key: &str, found: usize| found * 10 >= graph[key].as_array().unwrap().len() * 9;
        let settled = wait_within(secs(240), || {
            let whole = clients[0].json("topology --all");
            let holds = |key: &str| most(key, whole[key].as_array().unwrap().len());
            (holds("nodes") && holds("links")).then_some(())
        });
        assert!(settled.is_some(), "{}", clients[0].ctl("topology --all --format dot"));
        let mut browser = open(&clients[0]);
        browser.wait_for("#map line", |lines| most("links", lines.len()));
        browser.wait_for("#map .node", |marks| most("nodes", marks.len()));
        let name = file.file_stem().unwrap().to_string_lossy();
        photograph(&mut browser, &name);
        let [labels, marks] = ["#map text", "#map .node"].map(|it| browser.texts(it).len());
        let width = |browser: &mut Browser| {
            browser.eval("document.getElementById('map').clientWidth").as_f64()
        };
        let before = width(&mut browser);
        browser.click("#closer", "");
        wait_until("the map grows", || width(&mut browser) > before);
        // Some layouts have room for every label from the start.
        browser.wait_for("#map text", |more| more.len() > labels || more.len() >= marks);
        browser.screenshot(&format!("{name}-zoomed"));
    }
}
