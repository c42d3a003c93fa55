//! The directory's keys change while the daemon runs, and what it shows of the directory.

use aya::maps::lpm_trie::Key;
use aya::maps::{LpmTrie, Map, MapData};
use mesh_common::maps::{LAYOUT, PrefixKey};
use mesh_lab::{Lab, Ping, json, wait_until};

use super::{assert_talks, lan};
use crate::operator::{assert_lossless, flowing, pair, wait_for_health, wait_for_problem};

const LAN: [&str; 2] = ["198.18.70.0/24", "fd18:0:70::/64"];

#[test]
fn announce_comes_and_goes_with_no_loss_to_other_traffic() {
    let lab = Lab::new();
    let [s, r, d] = lab.nodes(["s", "r", "d"]);
    lab.chain([&s, &r, &d]);
    let hosts = lan(&lab, &d, LAN);
    lab.start();
    let streams = [flowing(&s, &d), flowing(&d, &s.v6())];
    assert!(!s.reaches(&hosts[0]));

    d.configure("announce", json!(LAN));
    d.write_config();
    assert_eq!(d.json("reload")["changed"], json!(["announce"]));
    hosts.iter().for_each(|host| assert_talks(&s, host));

    d.ctl("set announce []");
    for (host, prefix) in hosts.iter().zip(LAN) {
        s.wait_for_owners(prefix, &[]);
        assert_eq!(s.ping(host), Ping::Unreachable);
    }
    wait_until("it forwards no longer", || d.read_sysctl("ipv4/ip_forward") == "0");
    streams.into_iter().for_each(assert_lossless);
}

#[test]
fn mesh_prefixes_grow_and_shrink_with_no_loss_to_other_traffic() {
    const MORE: [&str; 2] = ["198.19.70.0/24", "fd19:70::/64"];
    let lab = Lab::new();
    let [s, g, d] = lab.nodes(["s", "g", "d"]);
    lab.chain([&s, &g, &d]);
    lab.outside().uplink(&g);
    let (hosts, server) = (lan(&lab, &d, MORE), &lab.outside().server);
    lab.start();
    let streams = [flowing(&s, &d), flowing(&s, server), flowing(&d, &server.v6())];
    assert!(
        d.try_ctl(&format!("set announce '{MORE:?}'")).stderr.contains("outside mesh_prefixes")
    );

    let usual = s.config()["mesh_prefixes"].clone();
    let grown = json!([usual[0], usual[1], MORE[0], MORE[1]]);
    [&s, &g, &d].iter().for_each(|node| drop(node.ctl(&format!("set mesh_prefixes '{grown}'"))));
    for host in &hosts {
        // Nobody has it, and it is no longer the gateway's to take outside.
        wait_until("it is inside the mesh", || s.ping(host) == Ping::Unreachable);
    }
    d.ctl(&format!("set announce '{MORE:?}'"));
    for host in &hosts {
        [&s, &g].iter().for_each(|node| assert_talks(node, host));
    }

    d.ctl("set announce []");
    [&s, &g, &d].iter().for_each(|node| drop(node.ctl(&format!("set mesh_prefixes '{usual}'"))));
    for (host, prefix) in hosts.iter().zip(MORE) {
        wait_until("its route goes", || !g.table(254).iter().any(|to| to == prefix));
        lab.outside().server.ip(&format!("address add {host} dev lo nodad"));
        lab.outside().router.ip(&format!(
            "route add {host} via {}",
            match host.address.is_ipv4() {
                true => server.address,
                false => server.ipv6,
            }
        ));
        s.stream(&server.at(host)).start().wait_for_run(10);
    }
    streams.into_iter().for_each(assert_lossless);
}

#[test]
fn prefixes_and_metrics_show_the_directory_and_its_changes() {
    let lab = Lab::new();
    let [a, b] = pair(&lab);
    lab.start();
    a.wait_for_owners("fd18::2/128", &["b"]);
    let named = |name: &str| {
        a.rows("prefixes").iter().any(|row| row["node"] == b.to_string() && row["name"] == name)
    };
    assert!(named(b.run("uname -n").trim()));
    let figures = || {
        ["nodes", "prefixes", "changes_total"]
            .map(|it| a.metric(&format!("mesh_directory_{it}"), &[]))
    };
    let before = figures();
    assert_eq!(before[..2], [2.0, 4.0]);

    b.ctl("set name 'Dach Süd'");
    b.ctl(&format!("set announce '{LAN:?}'"));
    a.wait_for_owners(LAN[1], &["b"]);
    wait_until("the name arrives", || named("Dach Süd"));
    let members = a.rows("nodes");
    let told = ["address", "name", "gateway"].map(|field| members[1][field].clone());
    assert_eq!(told, [json!(b.address), json!("Dach Süd"), json!(false)]);
    assert_eq!(members[1]["version"], b.json("status")["version"]);
    let after = figures();
    assert!(after[..2] == [2.0, 6.0] && after[2] > before[2], "{before:?} to {after:?}");
    let text = a.ctl("prefixes");
    assert!(
        text.lines().any(|line| line.starts_with(LAN[0]) && line.contains("Dach Süd")),
        "{text}"
    );
}

#[test]
fn a_prefix_that_a_full_map_refused_is_named_and_written_once_there_is_room() {
    type RawKey = [u8; size_of::<PrefixKey>()];
    let lab = Lab::new();
    let [a, b] = pair(&lab);
    let hosts = lan(&lab, &b, LAN);
    lab.start();
    let stream = flowing(&a, &b);

    // The map holds more than a mesh may have, so the test has to fill it.
    let pin = MapData::from_pin(a.pin_dir().join(format!("layout-{LAYOUT}/PREFIXES"))).unwrap();
    let mut map = LpmTrie::<_, RawKey, u32>::try_from(Map::LpmTrie(pin)).unwrap();
    let filler = |index: u32| {
        let mut key: RawKey = [0xFF; _];
        key[size_of::<RawKey>() - 4..].copy_from_slice(&index.to_be_bytes());
        Key::new(PrefixKey::BITS, key)
    };
    let filled = (0..1 << 20).take_while(|index| map.insert(&filler(*index), 1, 0).is_ok()).count();
    assert!((2..1 << 20).contains(&filled), "{filled}");

    b.ctl(&format!("set announce '{LAN:?}'"));
    wait_for_problem(&a, &format!("no room yet for {}", LAN.join(", ")));
    assert!(a.metric("mesh_map_refusals_total", &["prefixes"]) > 0.0);
    assert!(!a.reaches(&hosts[0]));
    (0..2).for_each(|index| map.remove(&filler(index)).unwrap());
    wait_for_health(&a);
    hosts.iter().for_each(|host| assert_talks(&a, host));
    assert_lossless(stream);
}
