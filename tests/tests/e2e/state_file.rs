//! The ranking's file, and a node that routes whatever state that is in.

use std::fs;

use mesh_lab::{Lab, Node, wait_until};

use crate::operator::{pair, problems};

const FILE: &str = "state/ranking.json";

/// Runs `a` until it has a ranking to save, and returns the problems that it had.
fn route_and_stop(a: &Node, b: &Node) -> String {
    a.start();
    a.wait_reaches(b);
    wait_until("there is a ranking", || {
        b.try_ctl(&format!("route get {a}"));
        !a.rows("ranking").is_empty()
    });
    let problems = problems(a);
    a.stop();
    problems
}

#[test]
fn ranking_outlives_a_reboot_and_an_unchanged_one_is_not_written_again() {
    let lab = Lab::new();
    let [a, b] = pair(&lab);
    b.start();
    route_and_stop(&a, &b);
    b.stop();
    a.down();
    let written = || a.file(FILE).metadata().unwrap().modified().unwrap();
    let before = written();
    a.start();
    assert_eq!(a.rows("ranking")[0]["neighbor"], b.to_string());
    a.stop();
    assert_eq!(written(), before);
}

#[test]
fn corrupt_file_is_replaced_and_a_newer_one_is_kept() {
    let lab = Lab::new();
    let [a, b] = pair(&lab);
    b.start();
    fs::create_dir(a.file("state")).unwrap();
    let newer = r#"{"version": 99, "ranks": "of another shape"}"#;
    for (content, words, kept) in
        [(r#"{"version":1,"ra"#, "corrupt", false), (newer, "newer", true)]
    {
        fs::write(a.file(FILE), content).unwrap();
        assert!(route_and_stop(&a, &b).contains(words));
        assert_eq!(fs::read_to_string(a.file(FILE)).unwrap() == content, kept);
    }
}

#[test]
fn full_or_read_only_disk_is_named_and_spoils_nothing() {
    let lab = Lab::new();
    let [a, b] = pair(&lab);
    b.start();
    let (disk, old) = (a.file("state").display().to_string(), r#"{"version":1,"ranks":[]}"#);
    a.run(&format!("mount --mkdir -t tmpfs -o nr_blocks=1 disk {disk}"));
    fs::write(a.file(FILE), old).unwrap();
    assert!(route_and_stop(&a, &b).contains("No space left"));
    assert_eq!(fs::read_to_string(a.file(FILE)).unwrap(), old);
    a.run(&format!("mount -o remount,ro {disk}"));
    assert!(route_and_stop(&a, &b).contains("Read-only"));
    a.run(&format!("umount {disk}"));
}
