//! The control socket, under clients that are careless, slow or not allowed.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;

use mesh_lab::{Lab, Node, Outcome, PATIENCE, Value, wait_until};

use crate::operator::{NOBODY, assert_lossless, flowing, loner, pair, public_binary};

const STATUS: &str = "{\"version\":1,\"command\":\"status\"}\n";

fn connect(node: &Node) -> UnixStream {
    let stream = UnixStream::connect(node.socket()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn reply(stream: &UnixStream) -> Value {
    let mut line = String::new();
    BufReader::with_capacity(1, stream).read_line(&mut line).unwrap();
    serde_json::from_str(&line).unwrap()
}

fn ask(mut stream: &UnixStream, request: &[u8]) -> Value {
    // The daemon may hang up before it has read all, and still says why.
    stream.write_all(request).ok();
    reply(stream)
}

#[test]
fn bad_request_is_refused_with_a_code_and_the_connection_lives_on() {
    let lab = Lab::new();
    let node = loner(&lab);
    node.start();
    let stream = connect(&node);
    let report = r#""command":"link_report","interface":"wire0","neighbor":"198.18.0.2""#;
    for (request, code, words) in [
        ("GET / HTTP/1.1".to_owned(), "malformed", "bad request"),
        ("[".repeat(10_000), "malformed", "bad request"),
        (r#"{"version":2,"command":"status"}"#.into(), "version", "version 1"),
        (r#"{"version":1,"command":"link_drain"}"#.into(), "failed", "name an interface"),
        (format!(r#"{{"version":1,{report},"busy":7}}"#), "failed", "from 0 to 1"),
        (format!(r#"{{"version":1,{report},"busy":1}}"#), "failed", "no link to 198.18.0.2"),
    ] {
        let error = &ask(&stream, format!("{request}\n").as_bytes())["error"];
        assert!(error["code"] == code && error["message"].to_string().contains(words), "{error}");
    }
    assert_eq!(ask(&stream, b"\xff\0\n")["error"]["code"], "malformed");
    assert_eq!(ask(&stream, STATUS.as_bytes())["result"]["address"], node.to_string());
    assert!(ask(&stream, &[b' '; 100_000])["error"]["message"].to_string().contains("limit"));
}

#[test]
fn stalled_clients_disturb_nothing_and_are_dropped() {
    let lab = Lab::new();
    let [a, b] = pair(&lab);
    lab.start();
    let stream = flowing(&a, &b);
    let mut unread = connect(&a);
    unread.write_all(STATUS.repeat(1000).as_bytes()).unwrap();
    let mut half_said = connect(&a);
    half_said.write_all(b"{\"version\"").unwrap();
    assert_eq!(a.rows(&format!("route get {b}"))[0]["hop_count"], 1);

    let silent: Vec<_> = (0..100).map(|_| connect(&a)).collect();
    assert_eq!(reply(&silent[99])["error"]["code"], "busy");
    assert_eq!(half_said.read(&mut [0]).unwrap(), 0);
    wait_until("the one that never reads is dropped", || unread.write_all(b"\n").is_err());
    wait_until("there is room again", || a.try_ctl("status").succeeded());
    assert_lossless(stream);
    assert_eq!(b.neighbor_count(&a, "breaks") + a.neighbor_count(&b, "breaks"), 0);
}

#[test]
fn subscriber_keeps_its_seat_while_it_reads_and_frees_it_by_leaving() {
    let lab = Lab::new();
    let node = loner(&lab);
    node.start();
    let subscribe = || {
        let stream = connect(&node);
        let seated = ask(&stream, b"{\"version\":1,\"command\":\"events\"}\n")["error"].is_null();
        seated.then_some(stream)
    };
    let reader = subscribe().unwrap();
    reader.shutdown(Shutdown::Write).unwrap();
    let crowd: Vec<_> = std::iter::from_fn(subscribe).take(100).collect();
    assert!(crowd.len() < 100);
    drop(crowd);
    wait_until("there is room again", || node.try_ctl("set car.k 2").succeeded());
    let event = &reply(&reader)["result"];
    assert!(event["kind"] == "config_changed" && event["reason"] == "changed car.k", "{event}");
}

#[test]
fn anyone_may_look_but_only_root_and_the_group_may_change_things() {
    const GROUP: u32 = 4242;
    let lab = Lab::new();
    let [a, b] = pair(&lab);
    a.configure("control_group", GROUP.to_string());
    lab.start();
    let binary = public_binary(&lab);
    let as_user = |groups: &str, line: &str| {
        let user = format!("setpriv --reuid {NOBODY} --regid {NOBODY} {groups}");
        a.try_run(&format!("{user} {} --socket {} {line}", binary.display(), a.socket().display()))
    };
    for line in ["status", "get", &format!("route get {b}")] {
        as_user("--clear-groups", line).success();
    }
    let report = format!("link report --interface wire0 --neighbor {b} --signal -60");
    let drains = ["link drain --interface wire0", "link undrain --interface wire0"];
    for line in ["set car.k 9", "reload", &report].iter().chain(&drains) {
        let refused = as_user("--groups 7", line);
        assert!(refused.code == Some(1) && refused.stderr.contains("only root"), "{refused:?}");
        as_user(&format!("--groups 7,{GROUP}"), line).success();
    }
    let mut by_primary_group = std::process::Command::new(&binary);
    by_primary_group.uid(NOBODY).gid(GROUP).arg("--socket").arg(a.socket()).arg("reload");
    Outcome::of(&mut by_primary_group, "").success();
}
